# Writes families.json: Rscript make_families.R
# The data are respdis of geepack (Miller, Davis and Landis 1993), and its seizure (Thall and Vail 1990).
library(geepack)
data(respdis); data(seizure); data(ohio)

d <- data.frame(patient = rep(seq_len(nrow(respdis)), each = 4), visit = 1:4, trt = rep(respdis$trt, each = 4),
                y = c(t(respdis[, 1:4])))
ordinal <- MASS::polr(factor(y) ~ trt + visit, d, control = list(reltol = 1e-15))
nominal <- nnet::multinom(factor(y) ~ trt + visit, d, reltol = 1e-15, maxit = 1000, trace = FALSE)
# The uniform local odds ratio, as a log-linear model for the tables of all pairs of visits.
cells <- do.call(rbind, combn(4, 2, simplify = FALSE, FUN = function(v)
  cbind(pair = paste(v, collapse = ""), as.data.frame(table(a = respdis[, v[1]], b = respdis[, v[2]])))))
uniform <- glm(Freq ~ pair * (a + b) + I(as.numeric(a) * as.numeric(b)), poisson, cells, epsilon = 1e-13)

counts <- data.frame(patient = rep(seq_len(nrow(seizure)), each = 4), period = 1:4, trt = rep(seizure$trt, each = 4),
                     y = c(t(seizure[, 1:4])))
negative <- glm(y ~ trt + period, MASS::negative.binomial(1.5), counts, epsilon = 1e-14, maxit = 100)
ar1 <- geeglm(resp ~ age + smoke, binomial, ohio, id = id, corstr = "ar1", control = geese.control(epsilon = 1e-12))

jsonlite::write_json(list(
  made_by = paste(R.version.string, "with geepack", packageVersion("geepack")),
  respdis = d, seizure = counts,
  ordinal = list(coef = unname(c(ordinal$zeta, coef(ordinal))), deviance = deviance(ordinal)),
  multinomial = list(coef = c(t(coef(nominal))), naive = unname(sqrt(diag(vcov(nominal)))), deviance = deviance(nominal)),
  ratio = unname(exp(coef(uniform)["I(as.numeric(a) * as.numeric(b))"])),
  negative = list(coef = unname(coef(negative)), deviance = deviance(negative),
                  naive = unname(sqrt(diag(summary(negative, dispersion = 1)$cov.scaled)))),
  ar1 = list(coef = unname(coef(ar1)), se = sqrt(diag(ar1$geese$vbeta)), alpha = unname(ar1$geese$alpha))
), "families.json", digits = NA, auto_unbox = TRUE, dataframe = "columns")
