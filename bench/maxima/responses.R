# Responses for bench/maxima.R. Each takes the data with a covariate `x`, their normal errors and the model, and gives
# the `data` with `y`, and the `family`.

predictor <- function(data, model) {
  if (is.null(model$spread)) 0.5 * data$x else drop(model$spread %*% (0.5 * data$x))
}

censored_below <- function(share) {
  function(data, errors, model) {
    y <- predictor(data, model) + errors
    limit <- if (share > 0) quantile(y, share, names = FALSE) else -Inf
    data$y <- cbind(ifelse(y < limit, -Inf, y), pmax(y, limit))
    list(data = data, family = gaussian())
  }
}

# `margin(chance, eta)` is a quantile function.
copula <- function(family, margin) {
  function(data, errors, model) {
    data$y <- margin(pnorm(errors / sqrt(diag(model$sigma))), predictor(data, model))
    list(data = data, family = family)
  }
}

responses <- list(
  normal = censored_below(0),
  censored = censored_below(0.3),
  mostly_censored = censored_below(0.75),
  probit = copula(binomial("probit"), function(chance, eta) qbinom(chance, 1, pnorm(eta))),
  logit = copula(binomial(), function(chance, eta) {
    successes <- qbinom(chance, 5, plogis(eta))
    cbind(successes, 5 - successes)
  }),
  poisson = copula(poisson(), function(chance, eta) qpois(chance, exp(0.5 + eta))),
  negbin = copula("negbin", function(chance, eta) qnbinom(chance, 2, mu = exp(1 + eta))),
  ordinal = copula("ordinal", function(chance, eta) {
    droplevels(cut(eta + qnorm(chance), c(-Inf, -0.6, 0.1, 0.7, Inf)))
  })
)
