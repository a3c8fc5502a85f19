# Writes risks.json: risks and stratified tests on simulated counts. Run it in this folder.
suppressMessages(library(metafor))
set.seed(16)
x <- matrix(rpois(32, c(2, 9, 5, 14)), 8, 4, byrow = TRUE)
x[2, 1] <- x[3, 4] <- x[4, c(1, 3)] <- 0
each <- function(measure, ...) {
  e <- escalc(measure, ai = x[, 1], bi = x[, 2], ci = x[, 3], di = x[, 4], ...)
  list(estimate = c(e$yi), variance = e$vi)
}
common <- function(measure) with(rma.mh(x[, 1], x[, 2], x[, 3], x[, 4], measure = measure, add = 0, drop00 = FALSE), c(beta, se))
pooled <- rma(measure = "RR", ai = x[, 1], bi = x[, 2], ci = x[, 3], di = x[, 4], method = "DL")
strata <- array(rpois(60, 3), c(3, 4, 5))
general <- mantelhaen.test(strata)
jsonlite::write_json(
  list(versions = list(R = as.character(getRversion()), metafor = as.character(packageVersion("metafor"))),
       cells = x, ratio = list(`zero-tables` = each("RR"), all = each("RR", to = "all")), difference = each("RD", add = 0),
       common = suppressWarnings(list(`risk-ratio` = common("RR"), `risk-difference` = common("RD"))),
       pooled = c(pooled$beta, pooled$se, pooled$tau2), strata = aperm(strata, c(3, 1, 2)),
       general = unname(c(general$statistic, general$parameter, general$p.value))),
  "risks.json", digits = NA, auto_unbox = TRUE)
