# How often `error` holds, and how slack it is, for every question, kind of matrix and method.
#
#   Rscript bench/calibration.R [--quick | --brief] [--question=A,B] [--kind=A,B] [--method=A,B] [--trial=1,2]
#   Rscript bench/calibration.R QUESTION/KIND/METHOD/TRIAL
#
# `--brief` takes about a minute: a few trials of Monte Carlo, too few to judge a single cell.
# The second form takes the key of a miss. With a key or `--trial`, each call and each check is printed.
# A check holds if the miss is within `error` plus the judge's own uncertainty, which the tables call its doubt.
# Gradients and excursion sets are not among the questions: their tests check their errors.

folder <- dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)))
source(file.path(folder, "common.R"))
for (part in c("matrices", "boxes", "references", "questions", "trials")) {
  source(file.path(folder, "calibration", paste0(part, ".R")))
}

# Multiples of the five boxes times the makers of a kind, so that every pair of them meets equally often.
brief <- "--brief" %in% commandArgs(TRUE)
small_trials <- if (brief) 5 else sized(60, 3)
map_trials <- if (brief) 2 else sized(60, 1)

# Choosing ----

choices <- list(
  question = names(questions), kind = names(kinds), method = c("auto", "sweep", "hierarchical", "montecarlo"),
  trial = as.character(1:999)
)
filters <- if (brief) list(method = "montecarlo") else list()
for (argument in setdiff(commandArgs(TRUE), c("--quick", "--brief"))) {
  parts <- strsplit(sub("^--", "", argument), "[=,/]")[[1]]
  if (startsWith(argument, "--") && length(parts) > 1 && parts[1] %in% names(choices)) {
    filters[[parts[1]]] <- parts[-1]
  } else if (grepl("/", argument) && length(parts) == length(choices)) {
    filters[names(choices)] <- parts
  } else {
    stop("Cannot read ", argument, ". Give a key, or any of ", toString(paste0("--", names(choices), "=")))
  }
}
for (name in names(filters)) {
  if (!all(filters[[name]] %in% choices[[name]])) stop("The ", name, " must be among ", toString(choices[[name]], 200))
}
chosen <- modifyList(choices, filters)
show <- !is.null(filters$trial)

# On a map, "auto" is Monte Carlo and the other methods refuse, so only one runs unless they are named.
methods_for <- function(is_map) if (is_map && is.null(filters$method)) "auto" else chosen$method

# These questions cost seconds on a map, so they get only four trials, each with a different box.
questions_for <- function(is_map, number) {
  spared <- is_map && !show && !number %in% c(2, 5, 6, 9)
  setdiff(chosen$question, if (spared) c("function", "quantile", "agreement"))
}

# Running ----

begin_report("Calibration of the error")
rows <- list()
for (kind in chosen$kind) {
  started <- Sys.time()
  is_map <- kind %in% names(map_kinds)
  numbers <- if (show) as.integer(filters$trial) else seq_len(if (is_map) map_trials else small_trials)
  for (number in numbers) {
    rows <- c(rows, run_trial(kind, number, questions_for(is_map, number), methods_for(is_map), show))
  }
  message(kind, ": ", duration(as.numeric(Sys.time() - started, units = "secs")))
}
if (!length(rows)) stop("These filters leave nothing to run.")
rows <- list2DF(sapply(names(rows[[1]]), function(name) unlist(lapply(rows, `[[`, name)), simplify = FALSE))
rows$miss <- abs(rows$value - rows$truth)
rows$counted <- rows$outcome %in% c("held", "missed")

# Reporting ----

# An infinite error holds without saying anything, so those are counted too.
table_head(
  "Question", "Matrix", "Method", "Checks", "Held, %", "Median error / miss", "Median error", "Median doubt",
  "Infinite", "Refused", "No judge"
)
held <- numeric()
cells <- split(rows, Map(factor, rows[c("method", "kind", "question")], choices[c("method", "kind", "question")]))
for (cell in Filter(function(cell) any(cell$counted), cells)) {
  checks <- cell[cell$counted, ]
  name <- dirname(cell$key[1])
  held[name] <- 100 * mean(checks$outcome == "held")
  table_row(
    cell$question[1], cell$kind[1], cell$method[1], nrow(checks), held[[name]],
    median(checks$error / checks$miss, na.rm = TRUE), median(checks$error), median(checks$doubt),
    sum(is.infinite(checks$error)), sum(cell$outcome == "refused"), sum(cell$outcome == "unjudged")
  )
}

listed <- rows[rows$outcome == "missed" | (show & rows$counted), ]
if (nrow(listed)) table_head("Key", "Problem", "What", "Value", "Judged", "Miss", "Error", "Doubt", "Judge", "Outcome")
for (row in split(listed, seq_len(nrow(listed)))) {
  table_row(
    row$key, row$problem, row$what, format(row$value, digits = 8), format(row$truth, digits = 8), row$miss, row$error,
    row$doubt, row$judge, row$outcome
  )
}

# A named method may refuse what it cannot do, but every problem here is valid, so "auto" has no such reason.
refused <- rows[rows$outcome == "refused" & (show | rows$method == "auto"), ]
if (nrow(refused)) table_head("Key", "Problem", "Refusal")
for (row in split(refused, seq_len(nrow(refused)))) table_row(row$key, row$problem, row$what)

if (!length(held)) stop("Nothing was checked: the method refused, or no judge had an answer.")
target(
  "Share of checks that hold", paste(sum(rows$outcome == "missed"), "misses in", sum(rows$counted)),
  100 * mean(rows$outcome[rows$counted] == "held"), at_least = 99, unit = "%"
)
if (brief) end_report()
target(
  "The same in the worst cell", paste0(sum(held < 95), " of ", length(held), " short; worst ", names(which.min(held))),
  min(held), at_least = 95, unit = "%"
)

end_report()
