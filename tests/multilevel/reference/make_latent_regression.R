# Rscript make_latent_regression.R, in this folder. The data are simulated.
set.seed(7)
m <- 50
x <- round(rnorm(m), 2)
v <- round(rlnorm(m, -1.3, 0.6), 3)
true <- 1 + 0.4 * x + rnorm(m, 0, 0.9)
y <- round(rnorm(m, true, sqrt(v)), 3)
outcome <- round(5 + x - 1.5 * true + rnorm(m), 3)
minus_loglik <- function(t) {
  mean <- t[4] + t[5] * x
  -sum(sapply(seq_len(m), function(i) {
    S <- matrix(c(t[6] + v[i], t[3] * t[6], t[3] * t[6], t[3]^2 * t[6] + t[7]), 2)
    r <- c(y[i] - mean[i], outcome[i] - t[1] - t[2] * x[i] - t[3] * mean[i])
    -log(2 * pi) - log(det(S)) / 2 - sum(r * solve(S, r)) / 2
  }))
}
best <- nlminb(c(5, 1, -1, 1, 0, 1, 1), minus_loglik, lower = c(rep(-Inf, 5), 1e-6, 1e-6), control = list(rel.tol = 1e-14))
jsonlite::write_json(list(
  versions = list(R = as.character(getRversion())), x = x, v = v, y = y, outcome = outcome, coef = best$par[1:3],
  tau2 = best$par[6], scale = best$par[7], loglik = -best$objective, cov = solve(optimHess(best$par, minus_loglik))[1:3, 1:3]
), "latent_regression.json", digits = NA, auto_unbox = TRUE)
