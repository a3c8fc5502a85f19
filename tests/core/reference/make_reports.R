# Writes reports.json. Run it from this folder: Rscript make_reports.R
# The data are simulated here: 14 plots in three arms, seen in two seasons on three soils, with rows missing.
suppressMessages({library(lmerTest); library(emmeans); library(car); library(clubSandwich); library(metafor)})
set.seed(3)
rows <- expand.grid(season = c("dry", "wet"), soil = c("clay", "loam", "sand"), repeated = 1:2, plot = 1:14)
rows <- rows[sort(sample(nrow(rows), 125)), ]
n <- nrow(rows)
rows$arm <- factor(c("a", "b", "c")[rows$plot %% 3 + 1])
rows$dose <- round(rlnorm(n, 1, 0.5), 2)
rows$shade <- rbinom(n, 1, 0.3)
rows$log_area <- round(rnorm(n, 1, 0.4), 2)
signal <- with(rows, 0.3 * (arm == "b") + 0.4 * (soil == "sand") * (season == "wet") + 0.3 * log(dose) +
                 rnorm(14, 0, 0.5)[plot])
rows$yield <- round(signal + rnorm(n, 0, 0.6), 3)
rows$count <- rpois(n, exp(signal + rows$log_area))
rows$v <- round(runif(n, 0.1, 0.4), 2)
new <- data.frame(arm = c("c", "a", "b"), season = c("wet", "wet", "dry"), soil = c("sand", "clay", "sand"),
                  dose = c(1, 4, 9), shade = c(0, 1, 1), log_area = c(0, 1, 2))

limits <- function(grid, ...) {
  table <- as.data.frame(confint(grid, level = 0.9, ...))
  unname(as.matrix(table[, ncol(table) - c(4, 3, 1, 0)]))
}
means <- function(fit, factors, ..., type = "link")
  sapply(factors, function(f) limits(suppressMessages(emmeans(fit, f, cov.keep = character(), nesting = NULL, ...)),
                                     type = type), simplify = FALSE)
by_term <- function(table, columns) {
  table <- table[rownames(table) != "(Intercept)", ]
  setNames(lapply(seq_len(nrow(table)), function(i) unname(unlist(table[i, columns]))), rownames(table))
}

# lmerTest's denominator df for an orthonormal basis of a term's Type II hypothesis.
second_df <- function(fit, term) {
  labels <- attr(terms(fit), "term.labels")
  within <- function(other) other != term && all(strsplit(term, ":")[[1]] %in% strsplit(other, ":")[[1]])
  owner <- c("", labels)[attr(model.matrix(fit), "assign") + 1]
  unit <- diag(length(owner))
  above <- unit[owner %in% Filter(within, labels), , drop = FALSE]
  both <- unit[owner %in% c(term, Filter(within, labels)), , drop = FALSE]
  L <- if (nrow(above)) t(MASS::Null(both %*% as.matrix(vcov(fit)) %*% t(above))) %*% both else both
  contestMD(fit, L)$DenDF
}
mixed <- function(right, factors) {
  formula <- paste("yield ~", right, "+ (1 | plot)")
  fit <- lmer(as.formula(formula), rows, control = lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-11)))
  tests <- by_term(Anova(fit), c("Chisq", "Df", "Pr(>Chisq)"))
  X <- model.matrix(delete.response(terms(fit)), new, xlev = lapply(Filter(is.factor, model.frame(fit)), levels))
  list(formula = formula, tests = tests, df2 = sapply(names(tests), second_df, fit = fit, simplify = FALSE),
       means = means(fit, factors, lmer.df = "satterthwaite", data = rows),
       predictions = unname(as.matrix(contest(fit, X, joint = FALSE, level = 0.9)[, c(1, 2, 5, 6)])))
}

poisson_fit <- glm(count ~ arm * season + dose + offset(log_area), poisson, rows, control = list(epsilon = 1e-13))
sandwich <- as.matrix(vcovCR(poisson_fit, rows$plot, "CR0"))
counts <- list(tests = by_term(Anova(poisson_fit, test.statistic = "Wald", vcov. = sandwich), c(2, 1, 3)),
               link = means(poisson_fit, "arm", vcov. = sandwich),
               mean = means(poisson_fit, "season", vcov. = sandwich, type = "response"))

pooled_fit <- rma(yield, v, mods = ~ arm + dose, data = rows, test = "knha", control = list(threshold = 1e-12))
at <- function(arms, dose) with(predict(pooled_fit, cbind(arms == "b", arms == "c", dose, deparse.level = 0), level = 90),
                                unname(cbind(pred, se, ci.lb, ci.ub)))
pooled <- list(arm = with(anova(pooled_fit, btt = 2:3), c(QM, QMdf, QMp)), predictions = at(new$arm, new$dose),
               means = at(c("a", "b", "c"), mean(rows$dose)))

packages <- c("lmerTest", "emmeans", "car", "clubSandwich", "metafor")
jsonlite::write_json(list(
  versions = c(R.version.string, paste(packages, sapply(packages, function(name) format(packageVersion(name))))),
  rows = rows, new = new, counts = counts, pooled = pooled,
  mixed = list(mixed("arm * season * soil + shade", c("arm", "soil")),
               mixed("arm * log(dose) + season + shade:dose", c("arm", "season")),
               mixed("arm / soil + dose + I(dose^2)", c("arm")),
               mixed("0 + arm + soil", c("soil")))
), "reports.json", digits = NA, auto_unbox = TRUE, dataframe = "columns")
