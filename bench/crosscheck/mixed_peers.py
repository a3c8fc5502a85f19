"""R's fits of the problems of `bench.crosscheck.mixed`: lme4's where it has the model, and otherwise glmmTMB's."""

import json
from pathlib import Path

from bench.measure import run_r

BLOCK = 100  # problems in one run of R

PEERS = """
suppressMessages({library(lme4); library(glmmTMB)})
lax <- list(calc.derivs = FALSE, check.nobs.vs.nlev = "ignore", check.nobs.vs.nRE = "ignore",
            check.conv.singular = "ignore")
linear <- do.call(lmerControl, c(lax, list(optCtrl = list(xtol_abs = 1e-8, ftol_abs = 1e-10))))
general <- do.call(glmerControl, c(lax, list(optimizer = "bobyqa", tolPwrss = 1e-12)))

fit_one <- function(problem, d) {
  model <- problem$model
  link <- if (model %in% c("probit", "cloglog")) model else "logit"
  left <- if (model %in% c("logit", "probit", "cloglog", "quadrature")) "cbind(y, m - y)" else "y"
  f <- as.formula(paste(sub("y", left, problem$formula), if (model == "poisson") "+ offset(o)"))
  family <- switch(model, poisson = poisson(), `negative-binomial` = nbinom2(), binomial(link))
  if (model != "weights") d$w <- 1
  if (model == "variances") return(known_variances(f, d))
  if (model %in% c("reml", "ml", "weights"))
    return(if (problem$plain) lm(f, d, weights = w)
           else lmer(f, d, weights = w, REML = model != "ml", control = linear))
  if (problem$plain && model != "negative-binomial") return(glm(f, family, d))
  if (model %in% c("probit", "cloglog", "negative-binomial")) return(glmmTMB(f, d, family, se = FALSE))
  glmer(f, d, family, control = general, nAGQ = if (model == "quadrature") 9 else 1)
}

# The residual variance is held at v, by a dispersion model that is an offset alone. Newer versions model log(sd).
known_variances <- function(f, d) {
  d$spread <- log(d$v) / if (packageVersion("glmmTMB") >= "1.1.10") 2 else 1
  glmmTMB(f, d, dispformula = ~ 1 + offset(spread), start = list(betad = 0), map = list(betad = factor(NA)),
          REML = TRUE, se = FALSE)
}

describe <- function(problem) {
  d <- as.data.frame(lapply(problem$data, unlist))
  for (name in c("a", "b", "c", "f")) d[[name]] <- factor(d[[name]])
  warned <- FALSE
  fit <- withCallingHandlers(fit_one(problem, d), warning = function(w) {
    warned <<- TRUE
    invokeRestart("muffleWarning")
  })
  tmb <- inherits(fit, "glmmTMB")
  plain <- inherits(fit, "lm")
  loglik <- if (tmb) -fit$fit$objective else if (plain) logLik(fit, REML = problem$model %in% c("reml", "weights"))
            else logLik(fit)
  # Under quadrature glmer leaves out the saturated model's likelihood.
  if (problem$model == "quadrature") loglik <- loglik + sum(dbinom(d$y, d$m, d$y / d$m, log = TRUE))
  terms <- if (problem$plain) list() else if (tmb) VarCorr(fit)$cond else VarCorr(fit)
  list(loglik = as.numeric(loglik), warned = warned || (tmb && fit$fit$convergence != 0), sigma = sigma(fit),
       coef = I(unname(if (plain) coef(fit) else if (tmb) fixef(fit)$cond else fixef(fit))),
       terms = lapply(seq_along(terms), function(i)
         list(group = names(terms)[i], columns = I(rownames(terms[[i]])), omega = I(as.numeric(terms[[i]])))))
}
lapply(input$problems, function(problem)
  tryCatch(describe(problem), error = function(e) list(error = conditionMessage(e))))
"""


def ask_r(problems, seed, cache=None):
    """R's answer to each problem. Whole blocks are kept in the folder `cache`, since R takes far longer than we do."""
    for start in range(0, len(problems), BLOCK):
        block = problems[start : start + BLOCK]
        path = cache and Path(cache, f"mixed-{seed}-{start}-{len(block)}.json")
        if path and path.exists():
            yield from json.loads(path.read_text())
            continue
        given = [{"model": p.model, "formula": p.formula, "plain": p.kind == "none", "data": p.data} for p in block]
        answers = run_r(PEERS, problems=given)
        if path:
            path.write_text(json.dumps(answers))
        yield from answers
