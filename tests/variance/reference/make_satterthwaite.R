# Writes satterthwaite.json. Run it from this folder, after make_components.R: Rscript make_satterthwaite.R
suppressMessages(library(lmerTest))
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-11), check.conv.singular = "ignore")
quotes <- as.data.frame(jsonlite::fromJSON("components.json")$quotes)
quotes <- transform(quotes, w = w / mean(w), region = letters[psu %% 3 + 1], size = letters[outlet])

describe <- function(formula, reml) {
  fit <- lmer(as.formula(formula), quotes, weights = w, REML = reml, control = control)
  table <- summary(fit)$coefficients
  joint <- contest(fit, diag(nrow(table))[-1, , drop = FALSE], joint = TRUE)
  list(formula = formula, method = if (reml) "reml" else "ml", coef = unname(table[, "Estimate"]),
       df = unname(table[, "df"]), pvalue = unname(table[, "Pr(>|t|)"]), f = joint[["F value"]], df2 = joint$DenDF)
}
formulas <- c("y ~ x + (1 | item)", "y ~ x + region + (1 | psu) + (1 | item) + (1 | psu:outlet)",
              "y ~ size + offset(x / 2) + (1 | item) + (1 | psu:outlet)")

jsonlite::write_json(list(
  versions = list(R = as.character(getRversion()), lmerTest = as.character(packageVersion("lmerTest"))),
  fits = c(lapply(formulas, describe, TRUE), lapply(formulas, describe, FALSE))
), "satterthwaite.json", digits = NA, auto_unbox = TRUE)
