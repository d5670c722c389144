# Prepares the output of `cargo vendor` for a release: drops what no build reads, and writes the crates' credits.
#   Rscript tools/bundle-crates.R VENDOR-FOLDER METADATA.json CREDITS-FILE

arguments <- commandArgs(TRUE)

trim_crate <- function(crate) {
  files <- list.files(crate, recursive = TRUE, all.files = TRUE)
  is_notice <- grepl("licen[cs]e|copying|copyright|notice|authors", basename(files), ignore.case = TRUE)
  is_spare <- grepl("^(tests|test_data|benches|examples|\\.github)/|^Cargo\\.(lock|toml\\.orig)$", files)
  # Emptied and not removed, because a manifest or an include_str! in documentation may name them.
  file.create(file.path(crate, files[is_spare & !is_notice]))

  # Cargo checks the files that are listed here. The package's own sum stays, to be matched with Cargo.lock.
  sums_file <- file.path(crate, ".cargo-checksum.json")
  writeLines(sprintf('{"files":{},"package":"%s"}', jsonlite::read_json(sums_file)$package), sums_file)
}

credit <- function(crate) {
  authors <- trimws(sub("<.*>", "", unlist(crate$authors)))
  c(
    "",
    paste(crate$name, crate$version),
    paste("  Authors:", if (length(authors)) toString(authors) else paste("the contributors to", crate$name)),
    paste("  Licence:", if (is.null(crate$license)) paste("see its", crate$license_file) else crate$license),
    if (!is.null(crate$repository)) paste("  Source: ", crate$repository)
  )
}

for (crate in list.dirs(arguments[1], recursive = FALSE)) trim_crate(crate)

# The workspace's own crates have no source.
crates <- Filter(function(crate) !is.null(crate$source), jsonlite::read_json(arguments[2])$packages)
writeLines(useBytes = TRUE, con = arguments[3], c(
  "tmvn's source package bundles these Rust crates in src/rust/vendor.tar.xz, with the licence files",
  "that they are published with. Their tests, benchmarks and examples have been emptied.",
  unlist(lapply(crates, credit))
))
