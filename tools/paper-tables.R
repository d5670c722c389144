# Times the hierarchical solver on the cells of the paper's two timing tables, on one thread, and stores the result
# for the vignettes. With tmvn installed, run it from the repository's root on a quiet machine (about two minutes):
#   Rscript tools/paper-tables.R

library(tmvn)

stopifnot("run this from the repository's root" = file.exists("vignettes/printed-seconds.csv"))

paper_upper <- function(n) c(0.5, 2, rep(1, n - 2))

# The paper's sites are known up to N = 128. Seeded uniforms continue them.
set.seed(1)
uniforms <- scan(system.file("extdata", "paper-uniforms.txt", package = "tmvn"), quiet = TRUE)
uniforms <- c(uniforms, runif(2048 - length(uniforms)))

# The paper's tridiagonal problem has equal subtrees, which tmvn computes once. In `distinct` no two leaves are
# equal, so it takes the N - 1 merges that the paper timed.
problems <- list(
  tridiagonal = function(n) list(upper = paper_upper(n), precision = spec_tridiagonal(4, -2, n)),
  distinct = function(n) list(upper = paper_upper(n) + 1e-6 * seq_len(n), precision = spec_tridiagonal(4, -2, n)),
  exponential = function(n) list(upper = paper_upper(n), precision = spec_exponential(sort(uniforms[seq_len(n)])))
)

# The median of three batches, each long enough for the clock to resolve.
seconds_per_call <- function(run) {
  batch <- function(calls) system.time(for (i in seq_len(calls)) run(), gcFirst = FALSE)[["elapsed"]] / calls
  calls <- 1
  while (batch(calls) * calls < 0.04) calls <- 4 * calls
  median(replicate(3, batch(calls)))
}

measure <- function(case, n, m) {
  problem <- problems[[case]](n)
  control <- tmvn_control(terms = m, threads = 1, progress = FALSE)
  # Cells that have not converged warn; their error is stored instead.
  run <- function() {
    suppressWarnings(
      tmvn_expect(-1, problem$upper, precision = problem$precision, method = "hierarchical", control = control),
      classes = "tmvn_warning"
    )
  }
  result <- run()
  data.frame(
    case, n, m,
    seconds = signif(seconds_per_call(run), 3), merges = result$merges,
    log_phi = result$log_integral, error = signif(result$error[["log_probability"]], 2)
  )
}

cpu_model <- function() {
  model <- switch(Sys.info()[["sysname"]],
    Linux = sub("^[^:]*:\\s*", "", grep("^model name", readLines("/proc/cpuinfo"), value = TRUE)),
    Darwin = system2("sysctl", c("-n", "machdep.cpu.brand_string"), stdout = TRUE),
    Windows = Sys.getenv("PROCESSOR_IDENTIFIER")
  )
  c(model, Sys.info()[["machine"]])[1]
}

cells <- read.csv("vignettes/printed-seconds.csv", comment.char = "#")
cells <- rbind(cells, transform(cells[cells$case == "tridiagonal", ], case = "distinct"))
measured <- do.call(rbind, Map(measure, cells$case, cells$n, cells$m))
machine <- data.frame(
  cpu = cpu_model(), cores = parallel::detectCores(), system = osVersion, r = format(getRversion()),
  tmvn = format(packageVersion("tmvn")), date = Sys.Date()
)

write.csv(measured, "vignettes/measured-seconds.csv", quote = FALSE, row.names = FALSE)
write.csv(machine, "vignettes/measured-machine.csv", row.names = FALSE)
