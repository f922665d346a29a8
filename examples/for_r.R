# Build for_r.c as it says, and then: Rscript for_r.R
dyn.load(paste0("for_r", .Platform$dynlib.ext))

log_density <- function(y, mu, phi, p) {
  stopifnot(length(mu) %in% c(1, length(y)), length(phi) == 1, length(p) == 1)
  size <- length(y)
  .C("log_density", size, as.double(y), rep_len(as.double(mu), size), as.double(phi),
     as.double(p), out = double(size), NAOK = TRUE)$out
}

cat(sprintf("logpdf  %.15g\n", log_density(c(0, 1, 5), mu = 2, phi = 3, p = 1.5)), sep = "")
