# Reading, tabulating and plotting for the two vignettes that reproduce the paper's tables.

read_cells <- function(file, case, ...) {
  cells <- read.csv(file, comment.char = "#", ...)
  cells[cells$case == case, names(cells) != "case"]
}

# `text` keeps the digits as they were printed.
printed_values <- function(case) {
  cells <- read_cells("printed-values.csv", case, colClasses = c(phi = "character"))
  data.frame(n = cells$n, m = cells$m, text = cells$phi, paper = as.numeric(cells$phi))
}

timings <- function(case, printed_as = case) {
  paper <- read_cells("printed-seconds.csv", printed_as)
  names(paper)[names(paper) == "seconds"] <- "paper"
  cells <- merge(paper, read_cells("measured-seconds.csv", case))
  cells[order(cells$n, cells$m), ]
}

describe_machine <- function() {
  machine <- read.csv("measured-machine.csv", colClasses = "character")
  sprintf(
    "%s with %s cores, %s, R %s, tmvn %s, on %s",
    machine$cpu, machine$cores, machine$system, machine$r, machine$tmvn, machine$date
  )
}

cell <- function(cells, n, m) cells[cells$n == n & cells$m == m, ]

figure <- function(x, digits = 2) {
  ifelse(is.na(x), "none", trimws(formatC(signif(x, digits), digits = 7, format = "g", big.mark = ",")))
}

small <- function(x) ifelse(is.na(x), "", sprintf("%.1e", x))

value_table <- function(cells) {
  knitr::kable(
    data.frame(
      N = ifelse(duplicated(cells$n), "", cells$n), M = cells$m, paper = ifelse(is.na(cells$text), "none", cells$text),
      tmvn = sprintf("%#.16g", cells$phi), difference = small(cells$phi / cells$paper - 1), error = small(cells$error)
    ),
    align = "r"
  )
}

# A row for each N, and for each M the paper's time beside ours.
time_table <- function(cells) {
  columns <- lapply(split(cells, cells$m), function(part) {
    setNames(
      data.frame(figure(part$paper, 5), figure(part$seconds)),
      paste0("M = ", part$m[1], "<br>", c("paper", "tmvn"))
    )
  })
  knitr::kable(do.call(cbind, c(list(N = unique(cells$n)), unname(columns))), align = "r", escape = FALSE)
}

# One colour for each group, with the paper dashed and tmvn solid, on log scales.
plot_beside <- function(x, paper, ours, group, name, xlab, ylab) {
  groups <- unique(group)
  colours <- hcl.colors(length(groups), "Dark 3")
  old <- par(mar = c(4, 5, 0.5, 6.5), las = 1)
  on.exit(par(old))
  plot(range(x), range(paper, ours, na.rm = TRUE), type = "n", log = "xy", xaxt = "n", xlab = xlab, ylab = "")
  axis(1, unique(x))
  title(ylab = ylab, line = 3.8)
  for (k in seq_along(groups)) {
    rows <- group == groups[k]
    lines(x[rows], paper[rows], type = "o", lty = 2, pch = 1, col = colours[k])
    lines(x[rows], ours[rows], type = "o", pch = 20, col = colours[k])
  }
  legend(
    "topleft", c("paper", "tmvn", paste(name, "=", groups)),
    lty = c(2, 1, rep(NA, length(groups))), pch = c(1, 20, rep(15, length(groups))), col = c(1, 1, colours),
    inset = c(1, 0), xpd = TRUE, bty = "n", cex = 0.85
  )
}

plot_errors <- function(cells) {
  error <- function(phi) pmax(abs(phi / cells$reference - 1), 1e-16)
  plot_beside(cells$m, error(cells$paper), error(cells$phi), cells$n, "N", "M", "relative error")
}

plot_times <- function(cells) plot_beside(cells$n, cells$paper, cells$seconds, cells$m, "M", "N", "seconds")
