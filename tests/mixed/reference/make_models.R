# Write models.json: fits of the package's data sets by lme4, lmerTest, glmmTMB and metafor. Run in this folder.
suppressMessages({library(lmerTest); library(glmmTMB); library(metafor)})
load <- function(name) read.csv(file.path("../../../src/crosstally/datasets", paste0(name, ".csv")))
tight <- list(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))

sleep <- load("sleep")
sleep$phase <- cut(sleep$days, c(-1, 2, 6, 9), c("a", "b", "c"))
sleep$w <- 1 + seq_len(180) %% 3
sleep$reaction[c(4, 51)] <- NA
herds <- load("herds")
herds$period <- factor(herds$period)
shown <- c(1, 10, 56)

describe <- function(fit, tmb = inherits(fit, "glmmTMB")) {
  part <- function(value) if (tmb) value$cond else value
  table <- part(coef(summary(fit)))
  list(loglik = as.numeric(logLik(fit)), aic = AIC(fit), bic = BIC(fit), coef = table[, 1], se = table[, 2],
       df = if ("df" %in% colnames(table)) table[, "df"], sigma = sigma(fit),
       variances = I(unlist(lapply(part(VarCorr(fit)), function(m) unname(diag(m))), use.names = FALSE)),
       effects = I(unlist(part(ranef(fit))[[1]][2, ], use.names = FALSE)), fitted = fitted(fit)[shown],
       pearson = residuals(fit, "pearson")[shown])
}
linear <- function(f, ...) describe(lmer(f, sleep, na.action = na.exclude, control = do.call(lmerControl, tight), ...))
general <- function(f, family, ...)
  describe(glmer(f, herds, family, control = do.call(glmerControl, c(tight, tolPwrss = 1e-13)), ...))
pooled <- function(...) {
  fit <- rma.mv(effect, variance, random = ~ 1 | district/school, data = load("calendars"), ...,
                control = list(REMLf = FALSE, rel.tol = 1e-10))
  list(loglik = as.numeric(logLik(fit)), coef = I(as.numeric(fit$beta)), se = I(fit$se), variances = fit$sigma2,
       effects = I(ranef(fit)$district$intrcpt[2]))
}

sleep$b <- as.numeric(sleep$phase == "b")
sleep$c <- as.numeric(sleep$phase == "c")
used <- sleep$days[!is.na(sleep$reaction)]
sleep$scaled <- (sleep$days - mean(used)) / sd(used)
models <- list(
  slope = linear(reaction ~ days + (days | subject)),
  weighted = describe(lmer(reaction ~ days + (days | subject), sleep, weights = w, REML = FALSE,
                           na.action = na.exclude, control = do.call(lmerControl, tight))),
  call = linear(reaction ~ days + (sqrt(days) | subject)),
  scaled = linear(reaction ~ scaled + (scaled || subject)),
  factor = linear(reaction ~ phase + (b + c || subject)),
  crossed = linear(reaction ~ days + offset(days^2) + (days | subject) + (1 | subject:phase)),
  logit = general(cbind(cases, size - cases) ~ period + (1 | herd), binomial),
  poisson = general(cases ~ period + offset(log(size)) + (1 | herd), poisson),
  probit = describe(glmmTMB(cbind(cases, size - cases) ~ period + (1 | herd), herds, binomial("probit"))),
  overdispersed = describe(glmmTMB(size ~ period + (1 | herd) + offset(-log(1 + cases)), herds, nbinom2)),
  pooled = pooled(),
  moderated = pooled(mods = ~ I(year - 1990), method = "ML")
)
versions <- sapply(c("base", "lme4", "lmerTest", "glmmTMB", "metafor"), function(p) as.character(packageVersion(p)))
jsonlite::write_json(c(list(versions = as.list(versions)), models), "models.json", digits = NA, auto_unbox = TRUE,
                     null = "null")
