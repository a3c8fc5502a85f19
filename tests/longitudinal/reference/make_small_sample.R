# Writes small_sample.json: clubSandwich's CR2 for linear models of the Orthodont data, with rows left out.
# Run from this folder. In the second model two arms have one child each.
d <- read.csv("../../../src/crosstally/datasets/orthodont.csv")
d <- d[seq_len(nrow(d)) %% 5 != 0, ][40:80, ]
d$arm <- ifelse(d$child == d$child[1], "b", ifelse(d$child == d$child[nrow(d)], "c", "a"))
answer <- function(formula, contrast) {
  fit <- lm(formula, d)
  cov <- clubSandwich::vcovCR(fit, d$child, "CR2")
  tests <- clubSandwich::coef_test(fit, cov)
  one <- clubSandwich::linear_contrast(fit, cov, rbind(one = contrast))
  list(formula = formula, se = tests$SE, df = tests$df_Satt, pvalue = tests$p_Satt, contrast = contrast,
       contrast_se = one$SE, contrast_df = one$df)
}
fits <- list(answer("distance ~ age * sex", c(0, 0, 1, 11)), answer("distance ~ age + arm", c(1, 11, 0.5, 0)))
versions <- list(R = R.version.string, clubSandwich = as.character(packageVersion("clubSandwich")))
jsonlite::write_json(list(versions = versions, rows = as.integer(rownames(d)) - 1, arm = d$arm, fits = fits),
                     "small_sample.json", auto_unbox = TRUE, digits = NA)
