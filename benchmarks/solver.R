# Times quantreg on the rows that solver.py wrote, and writes the coefficients for it to judge.
# Usage: Rscript solver.R FOLDER METHOD MODELS ROWS PROBABILITY...
suppressMessages(library(quantreg))
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
solver <- list(br = rq.fit.br, pfn = rq.fit.pfn)[[arguments[2]]]
models <- as.integer(arguments[3])
rows <- as.integer(arguments[4])
probabilities <- as.numeric(arguments[-(1:4)])

read_rows <- function(name) matrix(readBin(file.path(folder, name), "double", rows * models), rows)
sisters <- read_rows("sisters")
errors <- read_rows("errors")

set.seed(0) # pfn draws subsamples.
seconds <- 0
coefficients <- c()
for (model in seq_len(models)) {
  design <- cbind(1, sisters[, model])
  error <- errors[, model]
  started <- proc.time()
  lines <- suppressWarnings(sapply(probabilities, function(p) solver(design, error, p)$coefficients))
  seconds <- seconds + sum((proc.time() - started)[c("user.self", "sys.self")])
  coefficients <- c(coefficients, lines)
}
writeBin(c(seconds, coefficients), file.path(folder, "result"))
