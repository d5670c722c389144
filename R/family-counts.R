# Binomial, Poisson and negative binomial margins of a Gaussian copula. A count k stands for the latent values between
# qnorm(F(k - 1)) and qnorm(F(k)).

count_methods <- function() {
  list(
    read = read_counts, start = start_counts, cut = cut_counts, respond = respond_counts,
    coordinates = function(family) if (family$name == "negbin") list(dispersion = zero_or_more(1)) else list(),
    constraints = count_constraints
  )
}

# Under these links a mean of zero is at a finite linear predictor.
reaches_zero <- function(family) {
  family$name == "poisson" && family$link != "log"
}

# Where a mean can reach zero, rows that are all zero send no estimate to infinity.
count_constraints <- function(family, response, x) {
  if (reaches_zero(family) && any(response$value > 0)) {
    return(rbind(x, -x))
  }
  shared_family_methods$constraints(family, response, x)
}

start_counts <- function(family, response, x, offset) {
  share <- response$value / response$trials
  beta <- if (reaches_zero(family)) {
    start_above_zero(family, share, x, offset)
  } else {
    margin <- if (family$name == "binomial") stats::binomial(family$link) else stats::poisson()
    fit <- function() stats::glm.fit(x, share, response$trials, offset = offset, family = margin)
    tryCatch(suppressWarnings(fit())$coefficients, error = function(error) {
      stats::lm.fit(x, margin$linkfun((response$value + 0.5) / (response$trials + 1)) - offset)$coefficients
    })
  }
  mean <- count_mean(family, as.vector(x %*% beta) + offset)
  dispersion <- max(sum((share - mean)^2 - mean) / sum(mean^2), 0.05, na.rm = TRUE)
  list(beta = beta, margin = c(dispersion = dispersion)[family$name == "negbin"], variance = 1)
}

cut_counts <- function(family, at, eta, margin, trials) {
  if (family$additive) {
    return(ifelse(at < 0, -Inf, ifelse(at < 1, 0, Inf)) - eta)
  }
  n <- max(length(at), length(eta))
  count_cut(count_law(family, eta, margin, trials, n), rep_len(floor(at), n))
}

respond_counts <- function(family, latent, eta, margin, trials) {
  if (family$additive) {
    return(as.double(eta + latent > 0))
  }
  count_at_latent(count_law(family, eta, margin, trials, length(latent)), latent)
}

# A huge count has so narrow an interval that rounding spoils its width. This widens each such interval about its
# middle, and adds to the box a `correction`: what to add to the log likelihood for each row, to undo that.
widened_box <- function(model, eta, margin) {
  family <- model$family
  response <- model$response
  box <- response_box(family, response, eta, margin)
  box$correction <- numeric(length(eta))
  if (family$additive) {
    return(box)
  }
  middle <- (box$lower + box$upper) / 2
  least <- 1e-5
  rows <- which(box$upper - box$lower < least & is.finite(middle))
  box$lower[rows] <- middle[rows] - least / 2
  box$upper[rows] <- middle[rows] + least / 2
  law <- count_law(family, eta[rows], margin, response$trials[rows], length(rows))
  box$correction[rows] <- count_log_mass(law, response$value[rows]) -
    interval_log_chance(box$lower[rows], box$upper[rows])
  box
}

# The step of a difference in the linear predictor, which must not cross a mean of zero.
predictor_step <- function(family, eta) {
  if (reaches_zero(family)) 1e-5 * pmax(pmin(abs(eta), 1), 1e-100) else 1e-5
}

# The mean of one trial. make.link() would floor it at 2e-16. Under the identity, rounding can put a zero below zero.
count_mean <- function(family, eta) {
  switch(family$link,
    log = exp(eta),
    sqrt = eta^2,
    identity = replace(eta, eta < 0 & eta > -1e-10, 0),
    binomial_chance(family$link, eta)
  )
}

binomial_chance <- function(link, eta, success = TRUE) {
  switch(link,
    logit = stats::plogis(eta, lower.tail = success),
    probit = stats::pnorm(eta, lower.tail = success),
    cauchit = stats::pcauchy(eta, lower.tail = success),
    cloglog = stats::pexp(exp(eta), lower.tail = success)
  )
}

# The reverse of count_mean(), or without `success` that of a binomial's chance of failure.
link_of_mean <- function(family, mean, success = TRUE) {
  switch(family$link,
    log = log(mean),
    sqrt = sqrt(mean),
    identity = mean,
    logit = stats::qlogis(mean, lower.tail = success),
    probit = stats::qnorm(mean, lower.tail = success),
    cauchit = stats::qcauchy(mean, lower.tail = success),
    cloglog = log(stats::qexp(mean, lower.tail = success))
  )
}
