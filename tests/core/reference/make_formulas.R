# R's own designs for formulas as its users type them, on simulated data. Run from this folder.
library(splines)
set.seed(1)
n <- 24
d <- data.frame(
  y = round(rnorm(n), 3), pre = round(rnorm(n), 3), x = round(runif(n, -0.5, 3), 3), dose.mg = round(runif(n, 1, 9), 1),
  n = rpois(n, 6) + 1, visit = rep(1:4, 6), arm = rep(c("b", "a", "c"), 8), flag = runif(n) < 0.5, other = runif(n) < 0.5
)
formulas <- c(
  "y ~ x + offset(log(n))", "y ~ offset(x) + offset(log(dose.mg) / 2) + arm", "y - pre ~ x", "100 * y / n ~ x",
  "log(x) ~ arm", "y > 0 ~ x", "arm == 'a' ~ x", "y^2 ~ sqrt(x) + abs(x - 1)", "y ~ I(-x^2) + I(2^-x) + I((x - 1)^2 / 2)",
  "y ~ log(dose.mg, 2) + log10(n) + log1p(n) + exp(x) + ceiling(x) + round(x, 1) + atan(x) + plogis(x)",
  "y ~ 0 + flag", "y ~ flag / x", "y ~ flag:x", "y ~ flag * arm", "y ~ 0 + flag + arm", "y ~ I(flag + other) + I(-flag)",
  "y ~ I(flag - other) + I(flag * x)", "y ~ I(x > 1 & n < 8) + I(x < 0 | flag) + I(!flag) + I(!x > 1)", "y ~ 0 + I(x > 1)",
  "y ~ I(log(x) > 0)", "y ~ factor(visit)", "y ~ as.factor(visit) * x", "y ~ relevel(factor(arm), ref = 'b')",
  "y ~ factor(arm, levels = c('c', 'a'))", "y ~ C(factor(visit), contr.sum)", "y ~ C(factor(arm), contr.helmert)",
  "y ~ cut(x, c(0, 1, 2, Inf))", "y ~ cut(visit, c(1, 3, 4), right = FALSE, include.lowest = TRUE)",
  "y ~ ifelse(x > 1, x, 0) + pmax(x, 1) + pmin(x, n, 2)", "y ~ ifelse(flag, 'on', 'off')", "y ~ as.numeric(flag)",
  "y ~ I(arm %in% c('a', 'c')) + I(visit %% 2) + I(visit %/% 3)", "y ~ poly(x, 2, raw = TRUE)", "y ~ poly(x, 3)",
  "y ~ bs(x, df = 5)", "y ~ scale(x) + scale(n, scale = FALSE)", "y ~ I((x - mean(x)) / sd(x))", "y ~ (x + n + pre)^2",
  "y ~ arm + x %in% arm", "y ~ sin(2 * pi * x)", "y ~ . - arm - flag"
)
designs <- lapply(formulas, function(text) {
  frame <- suppressWarnings(model.frame(as.formula(text), d))
  offset <- model.offset(frame)
  list(
    formula = text, rows = as.integer(rownames(frame)), y = as.numeric(model.response(frame)),
    X = unname(model.matrix(attr(frame, "terms"), frame)), offset = if (is.null(offset)) 0 else offset
  )
})
answer <- list(made_with = R.version.string, data = as.list(d), designs = designs)
jsonlite::write_json(answer, "formulas.json", digits = NA, auto_unbox = TRUE)
