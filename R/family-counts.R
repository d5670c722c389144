# Binomial, Poisson and negative binomial margins of a Gaussian copula. A count k stands for the latent values between
# qnorm(F(k - 1)) and qnorm(F(k)).

count_methods <- function() {
  list(
    read = read_counts, start = start_counts, cut = cut_counts, respond = respond_counts,
    coordinates = function(family) if (family$name == "negbin") list(dispersion = zero_or_more(1)) else list()
  )
}

start_counts <- function(family, response, x, offset) {
  margin <- if (family$name == "binomial") stats::binomial else stats::poisson
  share <- response$value / response$trials
  rough <- tryCatch(
    suppressWarnings(stats::glm.fit(x, share, response$trials, offset = offset, family = margin(family$link))),
    error = function(error) {
      abort("No coefficients give valid means under the link \"", family$link, "\". Use the default link of `family`.")
    }
  )
  mean <- rough$fitted.values
  dispersion <- max(sum((share - mean)^2 - mean) / sum(mean^2), 0.05)
  list(beta = rough$coefficients, margin = c(dispersion = dispersion)[family$name == "negbin"], variance = 1)
}

# Each cut comes from the smaller tail on the log scale, so a count far from its mean keeps an interval of its own.
cut_counts <- function(family, at, eta, margin, trials) {
  if (family$additive) {
    return(ifelse(at < 0, -Inf, ifelse(at < 1, 0, Inf)) - eta)
  }
  tail <- function(lower) count_tail(family, "p", floor(at), eta, margin, trials, lower)
  below <- tail(TRUE)
  above <- tail(FALSE)
  sign(below - above) * -stats::qnorm(pmin(below, above), log.p = TRUE)
}

respond_counts <- function(family, latent, eta, margin, trials) {
  if (family$additive) {
    return(as.double(eta + latent > 0))
  }
  smaller <- stats::pnorm(-abs(latent), log.p = TRUE)
  quantile <- function(lower) count_tail(family, "q", smaller, eta, margin, trials, lower)
  ifelse(latent < 0, quantile(TRUE), quantile(FALSE))
}

# The margin's distribution function ("p") or quantile function ("q"), with probabilities on the log scale. A mean
# outside the link's range gives NaN, which fails the trial step that asked for it.
count_tail <- function(family, what, x, eta, margin, trials, lower) {
  call <- function(law, ...) {
    suppressWarnings(getExportedValue("stats", paste0(what, law))(..., log.p = TRUE))
  }
  switch(family$name,
    poisson = call("pois", x, count_mean(family, eta), lower.tail = lower),
    negbin = call("nbinom", x, size = 1 / margin[["dispersion"]], mu = exp(eta), lower.tail = lower),
    binomial = {
      direct <- call("binom", x, trials, count_mean(family, eta), lower.tail = lower)
      if (what == "q") {
        return(direct)
      }
      # A chance near 1 has lost its digits, which that of a failure still has.
      failure <- rep_len(binomial_chance(family$link, eta, success = FALSE), length(direct))
      ifelse(failure < 0.5, call("binom", trials - x - 1, trials, failure, lower.tail = !lower), direct)
    }
  )
}

# The mean of one trial. make.link() would floor it at 2e-16.
count_mean <- function(family, eta) {
  switch(family$link, log = exp(eta), sqrt = eta^2, identity = eta, binomial_chance(family$link, eta))
}

binomial_chance <- function(link, eta, success = TRUE) {
  switch(link,
    logit = stats::plogis(eta, lower.tail = success),
    probit = stats::pnorm(eta, lower.tail = success),
    cauchit = stats::pcauchy(eta, lower.tail = success),
    cloglog = stats::pexp(exp(eta), lower.tail = success)
  )
}
