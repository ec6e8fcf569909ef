# R's conditional logistic fits to synthetic.csv, which is synthetic.
# In this folder: Rscript clogit.R. It wrote clogit.csv with survival 3.5.3.
library(survival)
d <- read.csv("synthetic.csv")
row <- seq_len(nrow(d)) - 1
d$small <- row %/% 5
d$band <- d$age %/% 10
# Sets of two to five rows, whose case has the highest pressure.
d$set <- findInterval(row, cumsum(rep(2:5, length.out = nrow(d))))
d$case <- 1 * (d$pressure == ave(d$pressure, d$set, FUN = function(x) max(x, na.rm = TRUE)))
d$w <- 1 + d$set %% 3
one <- case ~ log(exposure) + age + male + strata(set)
several <- disease ~ log(exposure) + age + male + strata(small)
# With one case a set, Breslow's likelihood is the exact one, and R has a sandwich for it.
fits <- list(
  "one case" = clogit(one, d, eps = 1e-11),
  "several cases" = clogit(several, d, eps = 1e-11),
  "subset" = clogit(several, d[d$sub == 1, ], eps = 1e-11),
  "large crossed sets" = clogit(disease ~ log(exposure) + age + strata(band, male), d, eps = 1e-11),
  "sandwich" = clogit(one, d, method = "breslow", cluster = set, eps = 1e-11),
  "weights" = clogit(one, d, method = "breslow", weights = w, cluster = set, eps = 1e-11)
)
found <- Map(
  function(case, fit) data.frame(case, estimate = coef(fit), se = sqrt(diag(vcov(fit)))),
  names(fits), fits
)
write.csv(do.call(rbind, found), "clogit.csv", row.names = FALSE)
