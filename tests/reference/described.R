# R's geometric means and percentiles on synthetic.csv, which is synthetic.
# In this folder: Rscript described.R. It wrote described.csv with survey 4.1.1.
suppressMessages(library(survey))
d <- read.csv("synthetic.csv")
limit <- 0.5
d$filled <- ifelse(d$exposure < limit, limit / sqrt(2), d$exposure)
whole <- svydesign(~psu, strata = ~stratum, weights = ~weight, nest = TRUE, data = d)
whole <- subset(whole, !is.na(exposure))
percentiles <- c(25, 50, 75, 95)
found <- list()
keep <- function(case, level, design, column = "exposure") {
  values <- design$variables[[column]]
  scales <- list(observed = values, ratio = 100 * values / design$variables$creatinine)
  for (scale in names(scales)) {
    design$variables$x <- scales[[scale]]
    logs <- svymean(~log(x), design)
    row <- data.frame(case, scale, level, nobs = nrow(design))
    row$detected <- coef(svymean(~as.numeric(column == "exposure" | exposure >= limit), design))
    row[c("geometric_mean", "conf_low", "conf_high")] <-
      as.list(exp(c(coef(logs), confint(logs, df = degf(design)))))
    for (p in percentiles)
      row[paste0("p", p, c("", "_low", "_high"))] <- as.list(svyquantile(~x, design, p / 100)$x[1:3])
    found[[length(found) + 1]] <<- row
  }
}

part <- subset(whole, sub == 1)
keep("whole", "all", whole)
keep("subset", "all", part)
for (level in c("a", "b", "c")) {
  keep("by", level, subset(whole, site == level))
  keep("subset by", level, subset(part, site == level))
  keep("limit", level, subset(part, site == level), "filled")
}
write.csv(do.call(rbind, found), "described.csv", row.names = FALSE, quote = FALSE)
