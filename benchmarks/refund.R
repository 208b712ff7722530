# Times one of refund's functions at its defaults on a matrix that NumPy wrote, and writes its answer back.
# Rscript refund.R FUNCTION FOLDER ROWS COLUMNS REPEATS
given <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(refund))
rows <- as.integer(given[3])
columns <- as.integer(given[4])
numbers <- function(name, count) readBin(file.path(given[2], name), "double", count)
Y <- t(matrix(numbers("curves", rows * columns), columns))
Y[is.nan(Y)] <- NA
id <- numbers("subjects", rows)
call <- switch(given[1],
  fpca.sc = function() fpca.sc(Y),
  fpca.face = function() fpca.face(Y),
  mfpca.face = function() mfpca.face(Y, id = id)
)
seconds <- Inf
for (n in seq_len(as.integer(given[5]))) {
  spent <- system.time(fit <- suppressWarnings(call()))
  seconds <- min(seconds, spent[["user.self"]] + spent[["sys.self"]])
}
levels <- if (is.list(fit$efunctions)) fit$efunctions else list(fit$efunctions)
writeBin(c(seconds, unlist(lapply(levels, function(own) own[, 1]))), file.path(given[2], "answer"))
