# lme4's intraclass correlations of simulated, incomplete ratings. Run from this folder.
suppressMessages(library(lme4))
set.seed(1)
d <- expand.grid(subject = factor(1:14), rater = factor(1:5))
d$value <- round(rnorm(14, sd = 2)[d$subject] + rnorm(5, sd = 1.5)[d$rater] + rnorm(70), 2)
d <- d[runif(70) < 0.6, ]
k <- nrow(d) / length(unique(d$subject))
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
formulas <- c(value ~ (1 | subject), value ~ (1 | subject) + (1 | rater), value ~ rater + (1 | subject))
answers <- list()
for (i in 1:3) {
  v <- as.data.frame(VarCorr(lmer(formulas[[i]], d, control = control)))
  own <- v$vcov[v$grp == "subject"]
  answers[[paste0(i, ",1")]] <- own / sum(v$vcov)
  answers[[paste0(i, ",k")]] <- own / (own + (sum(v$vcov) - own) / k)
}
made <- list(lme4 = as.character(packageVersion("lme4")), data = as.list(d), answers = answers)
jsonlite::write_json(made, "icc_reml.json", digits = NA, auto_unbox = TRUE)
