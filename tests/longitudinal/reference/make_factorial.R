# Rscript make_factorial.R, in this folder. The data are simulated.
set.seed(5)
cells <- expand.grid(sex = c("f", "m"), arm = c("a", "b", "c"))
who <- cells[rep(1:6, c(3, 5, 4, 2, 6, 4)), ]
when <- expand.grid(hour = factor(1:4), phase = factor(1:3))
y <- matrix(rnorm(24 * 12), 24) %*% chol(0.6^abs(outer(1:12, 1:12, "-")))
y <- round(y + outer(as.integer(who$arm), as.integer(when$phase)) / 3, 2)
model <- lm(y ~ arm * sex, who, contrasts = list(arm = contr.sum, sex = contr.sum))
fit <- car::Anova(model, idata = when, idesign = ~ phase * hour, type = 3)
tables <- suppressWarnings(summary(fit, multivariate = FALSE))
lines <- unclass(tables$univariate.tests)[-1, ]
jsonlite::write_json(list(
  versions = list(R = as.character(getRversion()), car = format(packageVersion("car"))),
  y = y, arm = who$arm, sex = who$sex, effects = rownames(lines), lines = unname(lines),
  corrected = rownames(tables$pval.adjustments), corrections = unname(unclass(tables$pval.adjustments))
), "factorial.json", digits = NA, auto_unbox = TRUE)
