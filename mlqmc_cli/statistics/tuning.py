"""The default method's constants, each with what it guards against.

The prior over convergence rates is in bias.py.
"""

# Sampling error

# On the variance of iid points, whose counts can be met exactly: an estimator just on target
# misses it in half of all checks. QMC counts double, which leaves margin enough.
IID_MARGIN = 1.08
# Standard deviations added to an iid sample variance, against heavy tails.
VARIANCE_DEVIATIONS = 2.0
# A rule's variance is pooled over its last few sizes, since replications can agree by chance.
SIZES_POOLED = 4
# Its decay with the points is drawn towards a typical one, which counts as this much data.
TYPICAL_DECAY, WEIGHT_OF_TYPICAL_DECAY = 1.4, 1.0
# On a step, replications can agree for several doublings. This share of earlier sizes shows it.
AGREEMENT_BY_CHANCE = 1e-6
# A rule's error may rest on one extreme point. A small sample understates the kurtosis that shows
# this, by the first number over its count. The second caps the gain, so that a peak keeps its rate.
UNSEEN_KURTOSIS, MOST_FOR_TAILS = 400.0, 6.0
# The level below predicts a variance, which counts for so many times its kurtosis in samples.
TREND_SAMPLES = 7.0
# What is predicted of the first ratio of two corrections' variances, and the least of any.
FIRST_VARIANCE_RATIO, LEAST_VARIANCE_RATIO = 0.5, 1 / 64

# Jumps

# A level with few jumps or none is given so many more: the rule of succession.
UNSEEN_JUMPS = 2.0
# Corrections that are all alike may hide jumps down to this rarity. Suspicion fades once the
# samples are several times as many.
RARITY_OF_UNSEEN_JUMPS, SEARCH_SAMPLES = 48.0, 5.0
# Above the first kurtosis a level has jumps, and above the second they are rare.
KURTOSIS_OF_JUMPS, KURTOSIS_OF_RARE_JUMPS = 8.0, 22.0
# The square of an unseen jump is at most so many times that of the largest seen nearby.
LARGER_THAN_SEEN = 10.0
# Spikes need not be rare if their square is so many times that of any other sample's deviation.
# Eight samples of a smooth output practically never fall that short.
DWARFED = 400.0
# Spikes on the coarsest level may be absent from the next. That is suspected until the first
# correction has about this many times their rarity in samples.
SAMPLES_TO_SEE_SPIKES = 0.7
# An output without a correction on so many levels ignores the level.
LEVELS_SEARCHED = 2
# A level is exact if it shows no correction in so many times the kurtosis of one that had them.
SAMPLES_TO_CALL_EXACT = 16
# Added to the decay of a variance that is only suspected: it fades as samples fail to show it.
DECAY_OF_SUSPICION = 1.5

# Bias

# Few samples of a skewed correction show a small mean and spread together. The mean's noise is
# raised by this times its kurtosis over its count, up to the second number.
SKEW_NOISE, MOST_SKEW_NOISE = 1.5, 3.0
# Spikes above this kurtosis get rarer on finer levels, by this factor, unless beta is this large.
KURTOSIS_OF_SPIKES, SPIKE_GROWTH, BETA_WITHOUT_SPIKES = 10.0, 1.5, 3.0
# A fitted beta may be too high by this times the root of the kurtosis over the last level's count.
# It also rises for a level or two where the bias is about to change sign.
BETA_NOISE = 4.0
# Corrections of one sign suggest a slow rate: the log-weight of alpha below 0.75, by their share.
SLOW_RATE, WEIGHT_BY_ONE_SIDEDNESS = 0.75, ((0.25, 0.55, 0.8), (-1.2, 1.6, 3.0))
# Means fall at least as fast as the spread, as a rule: the log-weight lost as alpha falls short of
# beta / 2.
PENALTY_BY_SHORTFALL = ((0.3, 0.7), (0.0, 3.0))
# Standard deviations added to the bias, by alpha: a slow rate magnifies any error in it.
BIAS_DEVIATIONS_BY_RATE = ((0.7, 1.1), (1.2, 0.5))
# Noise that makes the corrections look small also moves the estimate the bias's way. So many
# standard deviations are added for that, and up to so many more where noise dominates.
BIAS_LINKED_TO_NOISE = (0.7, 0.7)

# A bound may fail with a stated chance. This share of that goes to the explanations with the
# largest bias, which are set aside: however unlikely, they would rule the standard deviation.
SHARE_SET_ASIDE = 0.25

# A last correction that is the largest of so many, by so many times its noise, is still growing.
CORRECTIONS_FOR_GROWTH, CLEAR_GROWTH = 3, 3.0
# That matters if so many more levels would bring it to the tolerance, at up to this factor each.
LEVELS_OF_GROWTH, FASTEST_GROWTH = 3, 16.0
# The next correction must fall to this share of it, to show that it was the peak.
FALL_AFTER_GROWTH = 0.4
# After a larger correction of the other sign, the model of the bias expects growth up to this.
GROWTH_AFTER_A_TURN = 4.0
# For a statistic of an output, this share of the output's spread stands in for the tolerance.
GROWTH_BESIDE_SPREAD = 0.1

# Extrapolation

# Two corrections fit any rate, and a third is the first to test it. With mesh sizes, the first two
# already test whether the order is the formal one, or a usual one.
FEWEST_CORRECTIONS, FEWEST_WITH_SIZES = 3, 2
# A run does not end on two if the second is above this share of the first.
SLOW_RATIO = 0.6
# With precise means, so many times that second one may then remain: a ratio of three quarters.
LEFT_BY_SLOW_RATIO = 3.0
# Standard deviations of the extrapolated part that count as bias: in an rmse, and in a bound.
EXTRAPOLATION_DEVIATIONS = (1.6, 2.2)
# The same for means as precise as an emulator's, in an rmse; a bound multiplies it by its quantile.
# It was calibrated with the hypotheses set aside as for this confidence.
DEVIATIONS_OF_PRECISE_MEANS, CALIBRATED_AT = 1.15, 0.95
# Means alone say nothing for or against a slow rate: see WEIGHT_BY_ONE_SIDEDNESS.
NEUTRAL_ONE_SIDEDNESS = 0.38
# No hypothesis is exact, so this share of the extrapolated part may remain, by alpha.
LEAST_REMAINING_BY_RATE = ((0.3, 1.0), (0.15, 0.06))
# A field's last corrections may differ in shape because a part of it converges more slowly. At
# order 2/3 behind order 2, that part weighs this many times more in the sum of all further ones.
DRIFT_OF_SHAPE = 5.0
# Each further level tests the hypotheses, and is expected to leave this much of the spread.
SPREAD_AFTER_A_LEVEL = 0.8
# The bias that is counted is an upper estimate, and plans expect less by this factor.
COUNTED_OVER_EXPECTED = 1.25
# The part of the spread that comes from noise is in the standard error; never more than this share.
MOST_COUNTED_AS_NOISE = 0.75

# Control variates

# (most samples, folds): more folds leave more samples to each fit, and take longer.
FOLDS_BY_SAMPLES = ((16, 8), (512, 4), (float("inf"), 2))
# A fit is used where it leaves at most this share of the error variance: less may be chance.
WORTHWHILE_FIT = 0.5
# The other folds are fitted if the first leaves at most so many times the variance that the points
# alone leave, and at most this share of the samples' own.
PROMISING_FIT, PROMISING_SHARE = 8.0, 0.75
# Beyond the samples a fit is untested: above the first kurtosis, this share of the square of the
# largest deviation is taken to be left in a sample yet to come.
KURTOSIS_OF_LONG_TAILS, UNTESTED_TAIL_BY_SAMPLES = 8.0, ((512, 2048), (0.6, 0.1))
# The first fit has none below it to be judged by. Its residuals are taken to hide larger ones,
# until it has several times this many samples.
SAMPLES_TO_TRUST_A_FIT = 256
# The folds' errors are correlated, which at worst doubles the variance. That is reached at so
# many samples for each fitted term, or fewer.
SAMPLES_PER_TERM_FOR_DOUBLING = 8.0
# Where costs are measured, a run whose samples took less time than a fit does not start one.
SECONDS_BEFORE_FITS = 0.25
# A fit reads at most so many samples and values, so that its time and memory are bounded.
MOST_SAMPLES_FITTED, MOST_VALUES_FITTED = 2048, 2**22

# Hidden events

# Each of the first levels gets up to this share of the run's cost, and up to so many solver runs.
SEARCH_SHARE, SEARCH_RUNS, SEARCH_LEVELS = 0.08, 512, 3
# Where no inputs can be chosen, the first correction gets as many samples as the coarsest level, at
# up to so many times its cost.
FIRST_CORRECTION_COST = 3.0
# Extreme inputs: (levels, inputs, the most that they may add to the cost), the best choice first.
# A second level counts for more than further inputs, since the coarsest may lack a whole regime.
EXTREMES = ((3, 32, 0.1), (2, 32, 0.3), (2, 16, 0.3), (1, 32, 0.3))
# They are taken from so many random inputs, unless a level has had this share of that many anyway.
CANDIDATES, SEARCHED_ANYWAY = 4096, 0.25
# With more inputs, they would find a rare event hardly sooner than random points.
MOST_INPUTS_FOR_EXTREMES = 24
# An event that they meet also reaches nearer to the centre, and is taken to be so much likelier.
BEYOND_THE_EXTREMES = 4.0
# A level whose correction is below this share of the output's spread shows what finer ones would.
RESOLVED = 0.05

# Rounds

# The warm-up on the coarsest level, and the least on any, so that a variance can be estimated.
WARMUP_SAMPLES, FEWEST_SAMPLES = 64, 8
# A level whose warm-up would cost this share of the run so far starts with fewer. It may end on
# them if control variates leave at most this share of its variance, as on the level below.
DEAR_LEVEL, FEWEST_OF_DEAREST, PREDICTED = 0.5, 4, 0.02
# Early plans are poor, so a round brings the run to this share of its plan's cost. A plan that
# hopes for a bias one standard deviation below the expected one is taken to the second share.
STAGE, HOPEFUL_STAGE = 0.75, 0.25
# No round on a ladder multiplies the cost by more than this.
MOST_GROWTH = 16.0
# A term's variance is poorly known with fewer samples than this, and its fit with fewer than that.
FEW_SAMPLES, SAMPLES_FOR_A_GOOD_FIT = 64, 1024
# Growth in a round: of the cost, where weights or terms are chosen anew or the noisiest term has
# few samples; and of a term, while its variance is mostly suspected or its fit is poor.
CAUTIOUS_GROWTH = 4
# Before a step on a term with few samples that is as dear as DEAR_LEVEL, a round spends up to
# this share of its price on the other terms, to bring their error to that share of the tolerance.
SHARE_OF_DEAR_STEP, SHARP_MEANS = 0.3, 0.5
# A stage is worth a round if it may spend this share of the whole plan, or double the cost so far.
LEAST_ROUND = 0.1
# Aiming a little below the tolerance saves a string of tiny last rounds, and no step is tinier.
MARGIN, SMALLEST_STEP = 1.01, 1.05
# A budget counts as spent when what it still buys is below this share of the cost so far.
LEAST_WORTH_SPENDING = 0.01
# A level is dropped unasked only if the next correction has this share of the output's variance.
HARMFUL_VARIANCE = 0.1
# A level is unstable if its largest deviations are so many times the next one's at the same points.
UNSTABLE_SPIKE = 1.5
# A level needs so many samples to become the first. Its correction then gets no more, so it needs
# the second number while that is the last to show the bias and the plan has more levels.
SAMPLES_TO_START_AT = (64, 512)
# While the plan has more levels, a correction of rare jumps needs so many of them. They give its
# mean to about a fifth, which is enough to show a rate.
JUMPS_TO_START_AT = 25
# Coarse levels are dropped when that leaves at most this share of the cost: predictions are noisy.
DROP_BELOW = 0.85
# Quadrupling the finest levels, to measure the bias, must promise at most this share of it.
SHARPENED_BIAS = 0.9

# Giving up

# Corrections may stay flat for so many levels before a model resolves its features.
FLAT_CORRECTIONS, FLAT_RATE = 6, 0.1
# A handful of samples can hide a gentle decay, so a run takes this many before it gives up,
# unless the corrections would still be flat if each were so many standard errors off.
SAMPLES_TO_CALL_FLAT, DEVIATIONS_TO_CALL_FLAT = 32, 2
# Growing corrections are near their peak once their ratio falls to this share of the one before.
SLOWING_GROWTH = 0.75
# A mean must be so many times its noise to show a trend; a spread, below this kurtosis.
CLEAR_OF_NOISE, KURTOSIS_WITHOUT_TREND = 6, 20
# With so many points, the rate at which the error falls is no longer in doubt.
SURE_OF_DECAY = 2**20
# A run that must miss its tolerance still brings the sampling error to these shares of the
# tolerance or of the bias, whichever is larger.
USEFUL_ERROR = (0.7, 1 / 16)
# A mean within this share of its output's spread of zero, after so many samples, is taken for zero.
NEGLIGIBLE_MEAN, SAMPLES_TO_CALL_ZERO = 2e-3, 2**16
# With fewer samples, by estimator: rounding, or what a good fit reaches with a few hundred.
NEGLIGIBLE_AT_ONCE = {"plain": 1e-9, "extrapolated": 1e-9, "auto": 1e-4}
