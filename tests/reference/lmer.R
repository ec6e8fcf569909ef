# R's linear mixed models for synthetic.csv, which is synthetic.
# In this folder: Rscript lmer.R. It wrote lmer.csv with lme4 1.1.31 and lmerTest 3.1.3.
library(lmerTest)
d <- read.csv("synthetic.csv")
row <- seq_len(nrow(d)) - 1
# Groups of one to eight rows, and a dozen centres whose rows are interleaved.
d$person <- findInterval(row, cumsum(rep(1:8, length.out = nrow(d))))
d$centre <- row^2 %% 23
d$visit <- ave(row, d$person, FUN = seq_along)
d$arm <- d$person %% 2
d$level <- d$pressure + 20 * sin(d$person^2)
d$trend <- d$level + 6 * cos(d$person^3) * d$visit
d$both <- d$trend + 15 * sin(d$person^3) * d$male
d$by_centre <- d$pressure + 8 * sin(d$centre^2)
d$flat <- d$pressure - 0.8 * ave(d$pressure, d$person, FUN = function(x) mean(x, na.rm = TRUE))
d$rank_one <- d$flat + 3 * sin(d$person^2) * (d$visit + 2)
# Nine sites, in which the ids start again.
d$site <- d$person %% 9
d$id <- d$person %/% 9
d$in_sites <- d$level + 15 * sin(d$site^2)
d$trend_in_sites <- d$trend + 25 * sin(d$site^2)
formulas <- list(
  "intercept" = level ~ age + visit + arm + (1 | person),
  "slope" = trend ~ age + visit + arm + (visit | person),
  "two slopes" = both ~ age + visit + arm + (visit + male | person),
  "singular" = rank_one ~ age + visit + arm + (visit | person),
  "centres" = by_centre ~ age + visit + arm + (1 | centre),
  "zero" = flat ~ age + visit + arm + (1 | person),
  "nested" = in_sites ~ age + visit + arm + I(site %% 2) + (1 | site / id),
  "nested slope" = trend_in_sites ~ age + visit + arm + I(site %% 2) + (1 | site) + (visit | site:id)
)
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
found <- Map(function(case, formula) {
  fit <- lmer(formula, d, control = control)
  table <- coef(summary(fit))
  values <- list(
    estimate = table[, "Estimate"], se = table[, "Std. Error"], df = table[, "df"],
    scale = sigma(fit)^2, cov_re = c(VarCorr(fit)[[1]]),
    effects = c(t(ranef(fit)[[1]][2:4, ]))
  )
  if (startsWith(case, "nested")) {
    values$centre <- c(VarCorr(fit)$site)
    values$fitted <- fitted(fit)[1:20]
  }
  data.frame(case, what = rep(names(values), lengths(values)), value = signif(unlist(values), 9))
}, names(formulas), formulas)
write.csv(do.call(rbind, found), "lmer.csv", row.names = FALSE)
