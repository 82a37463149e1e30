"""A frame and formulas that R and pysor must read alike."""

import numpy as np
import pandas as pd


def frame():
    rng, n = np.random.default_rng(5), 60
    return pd.DataFrame(
        {
            "a": rng.normal(size=n).round(3),
            "b": rng.uniform(1, 9, n).round(2),
            "k": np.arange(n) % 5,
            "flag": rng.random(n) < 0.5,
            "s": rng.choice(["apple", "Berry", "cherry"], n),
            "f": pd.Categorical(rng.choice(["lo", "hi"], n), ["lo", "hi"]),
            "o": pd.Categorical(rng.choice(list("wxyz"), n), list("zyxw"), ordered=True),
            "t": rng.choice(["_x", "10", "9", "Éclair", "eclair", "a b", "a-b", "Zed", "ab"], n),
            "age.base": rng.integers(20, 70, n),
            "body mass": rng.uniform(50, 90, n).round(1),
        }
    )


FORMULAS = """
a + b; a * b * k; a:b + a; (a + b + k)^2; (a + f + s)^3; a * s - a; s / a; f / (a + b); (f + s) / a; a %in% s
s + a %in% s
f:s; 0 + f:s; f + f:s; a:f + a:s; a:b + a:s; 0 + flag; a:flag; 0 + a + s + f; 0 + a:f + s; -1 + f * s; s - 1 + 1; 1
b:a + a
o; o * f; 0 + o; a:o; t; .; . - t - s + a:k; (. - t - s - o)^2; age.base + `body mass`; log(`body mass`):f
a + offset(b)
I(k^2); I(k**2); I(-k^2); I(2^-k); I(k %% 2); I(-k %/% 2); I(a %% 0.3); I((k > 1) + (k > 3)); I(k > 1 & a < 0)
I(!flag | k == 2)
I(k %in% c(1, 3)); I(k %in% 1:3); I(s %in% c("apple", 'cherry')); I(s == "Berry"); I(o > "y"); I(a * pi); I(a < Inf)
I(flag * TRUE)
I(1e5 * a); I(0.00001 * a); I(123456789 * a); I(2L * a); I(!k > 2); I(a - -b); base::log(b); splines::ns(b, 2); I(a/b*2)
factor(k); as.factor(k); factor(k, levels = 4:0); factor(flag); factor(k %% 2, labels = c("even", "odd"))
factor(b > 5):a
factor(k / 3); ordered(k); factor(o); as.factor(o); factor(k, ordered = TRUE)
ordered(s, levels = c("cherry", "apple", "Berry"))
relevel(f, ref = "hi"); relevel(factor(k), "2"); relevel(factor(s), 3); droplevels(f); interaction(f, s)
interaction(flag, k, sep = "_")
interaction(f, k > 9, drop = TRUE); cut(b, 3); cut(b, c(0, 3, 6, Inf)); cut(k, c(0, 2, 4), include.lowest = TRUE)
cut(a, 4, dig.lab = 1)
cut(k, c(-Inf, 2, 9), right = FALSE); cut(b, 2, labels = c("p", "q")); cut(b, 3, labels = FALSE)
cut(b, quantile(b), include.lowest = TRUE)
cut(b * 1000, 3); cut(b, 3, ordered_result = TRUE); C(f, sum); C(factor(s), contr.helmert); C(o, contr.treatment)
C(factor(k), contr.poly)
C(factor(k), contr.treatment, base = 3); C(factor(s), contr.SAS); C(f); as.numeric(f); as.numeric(flag)
as.integer(a * 3); as.numeric(o)
ifelse(flag, a, b); ifelse(k > 2, "old", "young"); ifelse(a > 0, TRUE, FALSE); pmax(a, 0); pmin(a, b, 1); log(b, 2)
log(b, base = 3)
log2(b) + log10(b) + log1p(k) + exp(a); sqrt(b) + abs(a) + sin(a) + cos(a); round(b); round(a, 2)
round(b, digits = 1); floor(a) + ceiling(a)
I(a - mean(a)); I(b > median(b)); I(a / sd(a)); I((b - min(b)) / max(b, a)); scale(a); scale(b, scale = FALSE)
scale(b, center = FALSE)
scale(b, 2, 3); poly(a, 3); poly(a, 1); poly(b, 2, raw = TRUE); poly(a, degree = 2):f; poly(age.base, 2) * s; bs(b)
bs(b, df = 5); bs(b, 4, degree = 2)
bs(b, knots = c(3, 6)); bs(b, degree = 1, knots = 4); ns(b, 1); ns(b, df = 4); ns(a, knots = c(-1, 0.5))
ns(b, 3, Boundary.knots = c(2, 8))
0 + ns(b, 3, intercept = TRUE); ns(b, 3):flag; cbind(a, b); is.na(a) + a
"""
FORMULAS = ["~ " + text.strip() for line in FORMULAS.strip().splitlines() for text in line.split(";")]
