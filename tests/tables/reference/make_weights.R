# Raked weights of the schools data, by R's survey. Run from the project's root.
suppressMessages(library(survey))
schools <- read.csv("src/crosstally/datasets/schools.csv", stringsAsFactors = TRUE)
design <- svydesign(~district, weights = ~weight, data = schools)
totals <- c(6194, 755, 1018, 5122, 4482)
raked <- function(design, formula = ~ type + growth + improved, population = totals, ...)
  calibrate(design, formula, population, calfun = "raking", epsilon = 1e-12, maxit = 200, ...)
replicates <- raked(as.svrepdesign(design, type = "JK1", mse = TRUE), compress = FALSE)
jsonlite::write_json(list(
  made_by = paste("make_weights.R,", R.version.string, "and survey", packageVersion("survey")),
  plain = as.numeric(weights(raked(design))),
  bounded = as.numeric(weights(raked(design, bounds = c(0.5, 2)))),
  crossed = as.numeric(weights(raked(design, ~ type * growth + improved, c(totals, 420, 751)))),
  jackknife_se = as.numeric(SE(svymean(~score, replicates)))
), "tests/tables/reference/weights.json", digits = NA, auto_unbox = TRUE)
