# Writes figures.json, which test_survey.py compares with. From the project's root, with survey and jsonlite:
#
#     python tests/oracle/data.py | Rscript tests/oracle/survey.R > tests/oracle/figures.json

suppressMessages(library(survey))
rows <- read.csv(file("stdin"), na.strings = "", stringsAsFactors = TRUE)
rows$owner <- rows$owner == "True"

numbers <- function(x) as.vector(unlist(x, use.names = FALSE))
found <- function(x, ...) list(value = numbers(coef(x)), se = numbers(SE(x)), ...)
with_deff <- function(x, ...) found(x, deff = numbers(deff(x)), ...)
each <- function(x, ...) list(value = numbers(lapply(x, coef)), se = numbers(lapply(x, SE)), ...)
test <- function(x) list(statistic = numbers(x$statistic), df = numbers(x$parameter), p_value = numbers(x$p.value))
model <- function(x) found(x, df = x$df.residual)

estimates <- function(design, before = design) {
  # Calibration raises the rank of a domain's replicate weights but adds no clusters, so the rank before it counts.
  part <- function(inside) {
    kept <- design[inside, ]
    if (inherits(design, "svyrep.design")) kept$degf <- degf(before[inside, ])
    kept
  }
  owners <- part(rows$owner & !is.na(rows$item))
  areas <- lapply(levels(rows$area), function(a) part(rows$area == a))
  area_means <- lapply(areas, function(area) svymean(~y, area, deff = "replace"))
  votes <- svymean(~vote, design, na.rm = TRUE)
  by_sex <- lapply(levels(rows$sex), function(s) svyglm(y ~ x, part(rows$sex == s)))
  list(
    mean = with_deff(svymean(~y, design, deff = "replace"), df = degf(design)),
    total = with_deff(svytotal(~y, design, deff = "replace")),
    ratio = found(svyratio(~yes, ~y, design)),
    subpopulation = with_deff(svymean(~item, owners, na.rm = TRUE, deff = "replace"), df = degf(owners)),
    subtotal = found(svytotal(~item, owners, na.rm = TRUE)),
    domains = each(area_means, deff = numbers(lapply(area_means, deff)), df = numbers(lapply(areas, degf))),
    contrast = found(svycontrast(svyglm(y ~ 0 + area, design), c(1, 0, -1))),
    shares = found(votes, covariance = numbers(vcov(votes))),
    lead = found(svycontrast(votes, c(1, -1, 0))),
    crosstab = test(svychisq(~ vote + band, part(!is.na(rows$vote)))),
    subtable = test(svychisq(~ yes + area, part(rows$owner))),
    linear = model(svyglm(item ~ x + area, design)),
    logistic = model(svyglm(yes ~ x + sex, design, family = quasibinomial, control = list(epsilon = 1e-12))),
    regressions = each(by_sex)
  )
}

totals <- c("(Intercept)" = 5600, sexm = 2700, bandold = 1500, bandyoung = 1900)
raked <- function(design) calibrate(design, ~ sex + band, totals, calfun = "raking", epsilon = 1e-12, compress = FALSE)
on_file <- function(prefix, type, ...) {
  svrepdesign(data = rows, weights = ~d, repweights = sprintf("^%s[0-9]+$", prefix), type = type, ...)
}

designs <- list(
  two_stages = svydesign(~ psu + person, strata = ~stratum, fpc = ~ psus + persons, data = rows),
  first_fpc = suppressWarnings(svydesign(~ psu + person, strata = ~stratum, fpc = ~psus, weights = ~d, data = rows)),
  with_replacement = svydesign(~ psu + person, strata = ~stratum, weights = ~d, data = rows),
  zero_weights = svydesign(~psu, strata = ~stratum, weights = ~eligible_d, data = rows),
  brr = on_file("brr", "BRR"),
  fay = on_file("fay", "Fay", rho = 0.3),
  sdr = on_file("sdr", "successive-difference", mse = TRUE),
  jk = on_file("jk", "JK1", scale = 27 / 28),
  jkn = on_file("jkn", "JKn", rscales = rep(3 / 4, 28)),
  boot = on_file("boot", "bootstrap")
)
figures <- lapply(designs, estimates)
for (name in setdiff(names(designs), "zero_weights")) {
  figures[[paste(name, "raked")]] <- estimates(raked(designs[[name]]), designs[[name]])
}

# R's calibration and regressions take no negative weights, so each column is calibrated by Newton's method here.
means <- function(design) list(mean = found(svymean(~y, design)), total = found(svytotal(~y, design)))
x <- model.matrix(~ sex + band, rows)
calibrated <- function(d, ratio, slope) {
  theta <- numeric(ncol(x))
  for (step in 1:30) {
    eta <- drop(x %*% theta)
    theta <- theta + solve(crossprod(x, d * slope(eta) * x), totals - colSums(d * ratio(eta) * x))
  }
  d * ratio(eta)
}
negative <- function(calibrate) {
  means(svrepdesign(data = rows, weights = calibrate(rows$d), repweights = sapply(rows[paste0("neg", 1:16)], calibrate),
                    type = "successive-difference", mse = TRUE))
}
figures[["neg"]] <- negative(identity)
figures[["neg raked"]] <- negative(function(d) calibrated(d, exp, exp))
figures[["neg linear"]] <- negative(function(d) calibrated(d, function(eta) 1 + eta, function(eta) 1))

# One weight for each household, which meets the persons' margins and the count of households that own.
rows$owners <- (rows$tenure == "owns") / ave(rows$d, rows$home, FUN = length)
rows$renters <- (rows$tenure == "rents") / ave(rows$d, rows$home, FUN = length)
homes <- svydesign(~ psu + home, strata = ~stratum, weights = ~d, data = rows)
for (distance in c("raking", "linear")) {
  integrated <- calibrate(homes, ~ sex + band + owners + renters, c(5600, 2700, 1500, 1900, 1400, 750),
                          calfun = distance, aggregate.stage = 2, epsilon = 1e-12)
  figures[[paste("households", sub("raking", "raked", distance))]] <- means(integrated)
}

lines <- sprintf('"%s": %s', names(figures), sapply(figures, jsonlite::toJSON, digits = I(9)))
cat("{\n", paste(lines, collapse = ",\n"), "\n}\n", sep = "")
