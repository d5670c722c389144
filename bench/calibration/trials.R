# Builds a trial from its kind and number alone, so that any one can be run again by itself, and puts questions to it.

# The linter reads one file at a time, and this one uses all the others.
# nolint start: object_usage_linter.

new_trial <- function(kind, number) {
  seed <- 1000 * sum(utf8ToInt(kind) * seq_len(nchar(kind))) + number
  set.seed(seed)
  is_map <- kind %in% names(map_kinds)
  in_turn <- function(x) x[[(number - 1) %% length(x) + 1]]
  model <- in_turn(kinds[[kind]])()
  model$root <- covariance_root(model$covariance)
  shape <- in_turn(names(boxes))
  trial <- c(new_boxes(model, shape), list(
    kind = kind, number = number, model = model, shape = shape, seed = seed, coordinates = sample.int(model$n),
    watch = if (is_map) 10 else 1, rarity = pick(c(NA, NA, NA, 0, 1, 4)), tail = pick(c("both", "upper")),
    critical = runif(1, 1.5, 3.5) + is_map, identity = pick(seq_along(identities)),
    # Most trials take few draws, for speed. `error` must hold at any number.
    draws = if (is_map) 2048 else pick(list(1024, 2048, 2048, 2048, 4096, 4096, NULL)),
    neighbors = if (startsWith(kind, "map-")) pick(c(10, 30)), judges = new_judges(model, is_map, seed + 2e7)
  ))
  # Left to choose M near correlation 1, the hierarchical solver takes seconds a call.
  correlations <- abs(cov2cor(model$covariance))
  if (any(correlations > 0.999 & correlations < 1 - 1e-14)) trial$terms <- 64
  trial$either <- trial[[pick(c("plain", "censored"))]]
  trial
}

# The `ask` of a question. With `show`, it prints each call in full before running it.
new_asker <- function(trial, method, show) {
  function(entry_point, box, ..., order = TRUE, again = FALSE) {
    settings <- list(
      draws = if (entry_point != "tmvn_sample") trial$draws, neighbors = trial$neighbors,
      terms = if (method == "hierarchical") trial$terms, seed = trial$seed + again * 1e7, threads = 1
    )
    control <- as.call(c(quote(tmvn_control), Filter(Negate(is.null), settings)))
    arguments <- c(lapply(box, `[`, order), trial$model$given(order), list(..., method = method, control = control))
    call <- as.call(c(as.name(entry_point), arguments))
    if (show) {
      text <- deparse(call, 500, control = c("digits17", "showAttributes", "niceNames"))
      cat("\n    ", paste(trimws(text), collapse = " "), "\n", sep = "")
    }
    suppressWarnings(eval(call, globalenv()), classes = "tmvn_warning")
  }
}

# The checks of the first judge that can answer, or the method's refusal as a condition.
judged_checks <- function(trial, question, method, show) {
  judges <- trial$judges(method)
  for (name in names(judges)) {
    judge <- function(...) {
      answer <- judges[[name]](...)
      if (is.null(answer)) stop(errorCondition("No answer.", class = "unjudged")) else answer
    }
    checks <- tryCatch(
      questions[[question]](trial, new_asker(trial, method, show), judge),
      unjudged = function(e) NULL, tmvn_error = identity
    )
    if (inherits(checks, "tmvn_error")) {
      return(checks)
    }
    if (length(checks)) {
      return(lapply(checks, c, judge = if (question %in% c("partition", "agreement")) "itself" else name))
    }
  }
  list()
}

# One row a check. A refusal, or a question that no judge can answer, is one row whose `outcome` says so.
run_question <- function(trial, question, method, show) {
  key <- paste(question, trial$kind, method, trial$number, sep = "/")
  label <- list(
    key = key, question = question, kind = trial$kind, method = method,
    problem = paste0(trial$model$name, ", N = ", trial$model$n, ", ", trial$shape)
  )
  checks <- withCallingHandlers(
    judged_checks(trial, question, method, show),
    error = function(e) message("Stopped in ", key)
  )
  blank <- list(value = NA_real_, error = NA_real_, truth = NA_real_, doubt = NA_real_, judge = "")
  if (inherits(checks, "tmvn_error")) {
    return(list(c(label, what = conditionMessage(checks), blank, outcome = "refused")))
  }
  if (!length(checks)) {
    return(list(c(label, what = "", blank, outcome = "unjudged")))
  }
  lapply(checks, function(x) {
    holds <- isTRUE(abs(x$value - x$truth) <= x$error + x$doubt)
    c(label, x, outcome = if (holds) "held" else "missed")
  })
}

# Near correlation 1 a hierarchical expectation can take ten seconds even at a fixed M, and on tight clusters every
# question takes a second or more. These run only by their keys.
too_slow <- function(trial, question, method) {
  costly <- if (trial$kind == "clustered") question != "probability" else question %in% c("sum", "product", "agreement")
  method == "hierarchical" && !is.null(trial$terms) && costly
}

run_trial <- function(kind, number, questions, methods, show) {
  if (!length(questions)) {
    return(list())
  }
  trial <- new_trial(kind, number)
  rows <- list()
  for (question in questions) {
    for (method in methods) {
      if (show || !too_slow(trial, question, method)) rows <- c(rows, run_question(trial, question, method, show))
    }
  }
  rows
}

# nolint end
