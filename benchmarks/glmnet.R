# Rscript glmnet.R FOLDER FAMILY dense|sparse THRESH. Prints the seconds of the fit alone.
suppressMessages(library(glmnet))
args <- commandArgs(trailingOnly = TRUE)
read <- function(name) {
  file <- file.path(args[1], name)
  readBin(file, "double", file.size(file) / 8)
}
shapes <- matrix(read("shapes"), ncol = 2, byrow = TRUE)
factors <- lapply(seq_len(nrow(shapes)), function(j) {
  m <- matrix(read(paste0("factor", j - 1)), shapes[j, 1], byrow = TRUE)
  if (args[3] == "sparse") as(Matrix(m, sparse = TRUE), "generalMatrix") else m
})
x <- Reduce(kronecker, factors)
y <- read("y")
if (anyNA(y)) {
  x <- x[!is.na(y), ]
  y <- y[!is.na(y)]
}
lambdas <- read("lambdas")
path <- function(lambdas) {
  glmnet(x, y, family = args[2], lambda = lambdas, standardize = FALSE, intercept = FALSE,
         thresh = as.numeric(args[4]), maxit = 1e9)
}
invisible(path(lambdas[1:2]))  # loads the code
began <- Sys.time()
fit <- path(lambdas)
seconds <- as.numeric(Sys.time() - began, units = "secs")
writeBin(as.vector(as.matrix(fit$beta)), file.path(args[1], "coef"))
cat(seconds, "\n")
