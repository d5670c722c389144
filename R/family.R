# A family is plain data: its `name`, its `link`, and what it learns from the response. It says which interval of a
# latent normal value, of mean zero, each response stands for.
#
# A response is a data frame with one row an observation: the true value lies in (`lower`, `upper`], or equals both;
# `value` is NA where it is censored; `trials` is 1 except for a binomial. `margin` is a named vector of the family's
# own parameters, and `eta` the linear predictor. Two flags describe a family:
# * `discrete`: the covariance is a correlation.
# * `additive`: the response is cut from `eta` plus the latent value.

# read(family, y, weights)                      list(family, response), from the left side of the formula
# check(family, response)                       refuses rows in use that cannot give estimates
# start(family, response, x, offset)            list(beta, margin, variance): a rough fit without correlation
# cut(family, at, eta, margin, trials)          the latent value above which the response exceeds `at`
# respond(family, latent, eta, margin, trials)  the response at a latent value
# coordinates(family), decode(family, free), encode(family, margin): as for a covariance model
# constraints(family, response, x)              rows a, such that no likelihood falls along d if every a'd >= 0
family_methods <- function(family) {
  own <- switch(family$name,
    gaussian = gaussian_methods(),
    ordinal = ordinal_methods(),
    count_methods()
  )
  # `$` finds the first of a name.
  c(own, shared_family_methods)
}

shared_family_methods <- list(
  check = function(family, response) NULL,
  coordinates = function(family) list(),
  decode = function(family, free) free,
  encode = function(family, margin) margin,
  constraints = function(family, response, x) {
    rbind(x[is.finite(response$lower), , drop = FALSE], -x[is.finite(response$upper), , drop = FALSE])
  }
)

# The first link of each is its default.
family_links <- list(
  gaussian = "identity", binomial = c("logit", "probit", "cloglog", "cauchit"), poisson = c("log", "sqrt", "identity"),
  negbin = "log", ordinal = "probit"
)

as_family <- function(family) {
  if (is.function(family)) family <- tryCatch(family(), error = function(error) family)
  if (is.character(family)) {
    name <- check_choice(family, "family", names(family_links))
    return(list(name = name, link = family_links[[name]][1L]))
  }
  if (!inherits(family, "family") || !family$family %in% names(family_links)) {
    found <- if (inherits(family, "family")) family$family else describe(family)
    abort("`family` must be gaussian(), binomial(), poisson(), \"negbin\" or \"ordinal\", not ", found, ".")
  }
  links <- family_links[[family$family]]
  if (!family$link %in% links) {
    abort(
      "`family` has the link \"", family$link, "\", but ", family$family, "() is fitted only with ",
      paste0("\"", links, "\"", collapse = ", "), ". Choose ", if (length(links) > 1L) "one of those." else "that."
    )
  }
  list(name = family$family, link = family$link)
}

# Whether the response is a number of events or of successes, and so has a mean that is not a latent value.
is_counted <- function(family) {
  family$discrete && is.null(family$levels)
}

new_response <- function(lower, upper, value, trials = 1) {
  columns <- list(lower = lower, upper = upper, value = value, trials = rep_len(trials, length(lower)))
  list2DF(lapply(columns, as.double))
}

# Whole numbers from 0 to `most`.
discrete_response <- function(value, most, trials = 1) {
  new_response(ifelse(value == 0, -Inf, value - 1), ifelse(value == most, Inf, value), value, trials)
}

# Whether each response says anything.
is_informative <- function(response) {
  is.finite(response$lower) | is.finite(response$upper)
}

response_box <- function(family, response, eta, margin) {
  cut <- family_methods(family)$cut
  lapply(list(lower = response$lower, upper = response$upper), function(at) {
    cut(family, at, eta, margin, response$trials)
  })
}
