# Writes pooling_inference.json: metafor's tests and intervals on the simulated data of pooling.json. Run it in this folder.
suppressMessages(library(metafor))
d <- as.data.frame(jsonlite::read_json("pooling.json", simplifyVector = TRUE)$data)
methods <- c(reml = "REML", ml = "ML", dl = "DL", pm = "PM", common = "EE")
cases <- rbind(
  expand.grid(method = names(methods), formula = c("1", "dose + site"), inference = "small-sample", scale = 1,
              stringsAsFactors = FALSE),
  # Estimates that differ less than their variances imply: the scale factor is below 1, and the profile is cut or empty.
  expand.grid(method = c("pm", "common"), formula = "dose", inference = c("asymptotic", "small-sample"),
              scale = c(0.35, 0.05), stringsAsFactors = FALSE))

fits <- lapply(split(cases, seq_len(nrow(cases))), function(case) {
  f <- suppressWarnings(rma(y * case$scale, v, mods = as.formula(paste("~", case$formula)), data = d, level = 90,
                            method = methods[[case$method]], test = if (case$inference == "asymptotic") "z" else "knha",
                            control = list(threshold = 1e-13, tol = 1e-13)))
  values <- list(coef = I(c(f$beta)), cov = unname(f$vb), pvalue = I(f$pval), limits = cbind(f$ci.lb, f$ci.ub),
                 tau2 = f$tau2, i2 = f$I2 / 100)
  if (case$method == "common") {
    values$loglik <- c(logLik(f))
  } else {
    p <- predict(f)
    values$prediction <- cbind(rep_len(p$pi.lb, nrow(d)), rep_len(p$pi.ub, nrow(d)))
    values$profile <- unname(confint(f, level = 90, control = list(tol = 1e-13))$random["tau^2", 2:3])
  }
  c(case, name = paste(case, collapse = "-"), list(values = values))
})
jsonlite::write_json(
  list(versions = list(R = as.character(getRversion()), metafor = as.character(packageVersion("metafor"))),
       fits = unname(fits)),
  "pooling_inference.json", digits = NA, auto_unbox = TRUE)
