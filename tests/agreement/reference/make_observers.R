# Rscript make_observers.R > observers.json. The data are simulated.
set.seed(1)
scores <- array(round(rnorm(9 * 4 * 3) + rep(rnorm(9), 12) + rep(c(0, 0.5, 0, 1), each = 9), 2), c(9, 4, 3))
subject <- gl(9, 1, 36); rater <- gl(4, 9)
wilks <- summary(manova(matrix(scores, 36) ~ subject + rater), test = "Wilks")$stats["rater", -1]

visits <- matrix(sample(3, 160, TRUE, c(0.5, 0.3, 0.2)), 40)
indicators <- function(visit) outer(visits[, visit], 1:3, "==")
ones <- lm(rep(1, 40) ~ 0 + do.call(cbind, lapply(2:4, function(visit) indicators(visit) - indicators(1))))

cells <- expand.grid(a = gl(3, 1), b = gl(3, 1))
cells$n <- rpois(9, 8) + 20 * (cells$a == cells$b)
chance <- matrix(predict(glm(n ~ a + b, poisson, cells, subset = a != b, epsilon = 1e-13), cells, "response"), 3)

cat(jsonlite::toJSON(digits = NA, list(
  version = R.version.string, scores = scores, wilks = unname(wilks),
  visits = visits, homogeneity = c(sum(fitted(ones)^2), ones$rank),
  table = matrix(cells$n, 3), chance = rbind(rowSums(chance), colSums(chance)) / sum(chance)
)), "\n")
