//! Estimates and their errors, from the spread of independent replicates.

use super::hazards::Hazards;
use super::tally::{common_log_scale, Tallier, Tally};
use super::unmet::{unmet, Seen};
use crate::estimate::{Block, Estimate, Group, Marginal, Slopes};
use crate::interval::Interval;
use crate::linalg::pivot;
use crate::linalg::sparse::places;
use crate::observable::Scaled;
use faer::Mat;

pub const REPLICATES: usize = 16;
/// Student's 99.5% point on 15 degrees of freedom.
pub const STUDENT: f64 = 2.947;
/// Past this Pareto shape an importance sampler's error cannot be trusted (Vehtari et al., JMLR 25, 2024).
const HEAVY: f64 = 0.7;
/// Weights whose effective sample is smaller than this are degenerate.
pub const FEWEST_EFFECTIVE: f64 = 30.0;

/// Each replicate's share of all the weight, and log P.
fn shares(tallies: &[Tally]) -> (Vec<f64>, f64) {
    let top = tallies.iter().map(|tally| tally.log_scale).fold(f64::MIN, f64::max);
    let weights: Vec<f64> =
        tallies.iter().map(|tally| tally.weight * (tally.log_scale - top).exp()).collect();
    let (total, count) =
        (weights.iter().sum::<f64>(), tallies.iter().map(|tally| tally.count).sum::<usize>());
    (
        weights.iter().map(|weight| weight / total.max(f64::MIN_POSITIVE)).collect(),
        top + (total / count as f64).ln(),
    )
}

/// log P and a bound on its error.
pub fn probability(tallies: &[Tally], hazards: &Hazards) -> (f64, f64) {
    let log_probability = shares(tallies).1;
    if !log_probability.is_finite() {
        return (f64::NEG_INFINITY, f64::INFINITY);
    }
    let gaps: Vec<f64> = tallies.iter().map(|tally| tally.log_mean() - log_probability).collect();
    let draws: usize = tallies.iter().map(|tally| tally.count).sum();
    let logs = tallies.iter().flat_map(|tally| &tally.log_weights).map(|log| log - log_probability);
    let extremes = logs.fold([f64::MAX, f64::MIN], |[least, most], x| [least.min(x), most.max(x)]);
    (
        log_probability,
        spread(&gaps, extremes, draws) + hazards.unseen(draws) + 1e-10 * log_probability.abs().max(1.0),
    )
}

/// The error of a log mean weight, from how far it is from each replicate's, and from the least and the greatest of the
/// log weights.
pub fn spread(gaps: &[f64], [least, most]: [f64; 2], draws: usize) -> f64 {
    let count = gaps.len() as f64;
    let variance = |values: Vec<f64>| {
        let mean = values.iter().sum::<f64>() / count;
        values.iter().map(|x| (x - mean).powi(2)).sum::<f64>() / (count - 1.0)
    };
    let plain = variance(gaps.iter().map(|gap| gap.exp()).collect());
    // Widely spread replicates are about lognormal, and their mean then reads low by up to half the variance.
    let logs = variance(gaps.iter().map(|gap| if gap.is_finite() { *gap } else { -3.0 }).collect());
    // In few dimensions a lattice errs mostly through its points nearest the ends, which skews the replicates.
    // So the error is no less than what the most extreme draw contributes.
    let extreme = f64::max(most.exp_m1(), -least.exp_m1()).min(draws as f64) / draws as f64;
    (STUDENT * (plain.max(logs) / count).sqrt()).hypot(1.5 * extreme) + 0.5 * logs * logs.min(1.0)
}

/// Kish's effective size of a sample.
fn effective_size(weights: &[f64]) -> f64 {
    weights.iter().sum::<f64>().powi(2) / weights.iter().map(|w| w * w).sum::<f64>().max(f64::MIN_POSITIVE)
}

pub fn relative_weights(log_weights: &[f64]) -> Vec<f64> {
    let top = log_weights.iter().copied().fold(f64::MIN, f64::max);
    log_weights.iter().map(|x| if x.is_nan() { 0.0 } else { (x - top).exp() }).collect()
}

fn kept_weights(tallies: &[Tally]) -> Vec<f64> {
    relative_weights(&tallies.iter().flat_map(|tally| tally.log_weights.iter().copied()).collect::<Vec<_>>())
}

fn effective_share(tallies: &[Tally]) -> f64 {
    let weights = kept_weights(tallies);
    effective_size(&weights) / weights.len() as f64
}

/// Whether the weights are degenerate, or uneven with a heavy tail.
fn is_unreliable(tallies: &[Tally]) -> bool {
    let mut weights = kept_weights(tallies);
    let (size, count) = (effective_size(&weights), weights.len() as f64);
    size < FEWEST_EFFECTIVE.min(0.3 * count) || (size < 0.3 * count && pareto_shape(&mut weights) > HEAVY)
}

/// The shape of a generalised Pareto law fitted to the largest weights, by Zhang and Stephens's method
/// (Technometrics 51, 2009).
fn pareto_shape(weights: &mut [f64]) -> f64 {
    let size = ((3.0 * (weights.len() as f64).sqrt()) as usize).min(weights.len() / 5);
    let (_, &mut threshold, tail) = weights.select_nth_unstable_by(weights.len() - size - 1, f64::total_cmp);
    tail.sort_by(f64::total_cmp);
    let excess: Vec<f64> = tail.iter().map(|weight| weight - threshold).collect();
    let shape = |theta: f64| excess.iter().map(|x| (-theta * x).ln_1p()).sum::<f64>() / size as f64;
    let grid = (0..40).map(|j| {
        excess[size - 1].recip() + (1.0 - (40.0 / (j as f64 + 0.5)).sqrt()) / (3.0 * excess[size / 4])
    });
    let likelihoods: Vec<f64> = grid
        .clone()
        .map(|theta| (theta, shape(theta)))
        .map(|(t, k)| size as f64 * ((-t / k).ln() - k - 1.0))
        .collect();
    let posterior = relative_weights(&likelihoods);
    shape(grid.zip(&posterior).map(|(theta, p)| theta * p).sum::<f64>() / posterior.iter().sum::<f64>())
}

/// The weighted mean of the replicates' own estimates, and a bound on its error.
pub fn pool(shares: &[f64], value: impl Fn(usize) -> f64) -> (f64, f64) {
    let present = || (0..shares.len()).filter(|&r| shares[r] > 0.0);
    let mean: f64 = present().map(|r| shares[r] * value(r)).sum();
    let spread: f64 = present().map(|r| (shares[r] * (value(r) - mean)).powi(2)).sum();
    let freedom = 1.0 - shares.iter().map(|share| share * share).sum::<f64>();
    (mean, if freedom > 1e-9 { STUDENT * (spread / freedom).sqrt() } else { f64::INFINITY })
}

/// The moments on an interval so narrow that the density is flat across it.
pub fn uniform_marginal(Interval { lower, width, .. }: Interval) -> Marginal {
    let variance = width * width / 12.0;
    Marginal {
        mean: lower + 0.5 * width,
        variance,
        mean_error: 0.01 * width,
        variance_error: 0.01 * variance,
        ..Marginal::default()
    }
}

/// The results of each group of replicates, by place. `offsets` and `in_means` are those of all.
fn groups(tallies: &[Tally], products: Vec<Tally>, [offsets, in_means]: [&[f64]; 2]) -> Vec<Group> {
    let (count, n) = (products.len(), offsets.len());
    let each =
        products.into_iter().enumerate().filter_map(|(group, Tally { products, weight, log_scale, .. })| {
            let (mut covariance, scale) = (products?, weight.max(f64::MIN_POSITIVE).recip());
            let own = Vec::from_iter(tallies.iter().skip(group).step_by(count).map(|own| {
                (
                    &own.sums,
                    scale * if own.log_scale < log_scale { (own.log_scale - log_scale).exp() } else { 1.0 },
                )
            }));
            let mean =
                |place: usize, i: usize| own.iter().map(|(sums, share)| share * sums[place][i]).sum::<f64>();
            let means = Vec::from_iter((0..n).map(|place| mean(place, 0)));
            for (i, j) in (0..n).flat_map(|j| (j..n).map(move |i| (i, j))) {
                covariance[(i, j)] = covariance[(i, j)] * scale - means[i] * means[j];
                covariance[(j, i)] = covariance[(i, j)];
            }
            Some(Group {
                means: means.iter().zip(offsets).map(|(own, all)| own - all).collect(),
                in_means: (0..n).map(|place| mean(place, 2) - mean(place, 3) - in_means[place]).collect(),
                covariance,
            })
        });
    each.collect()
}

/// `products` has the tallies of the outer products, over each group of replicates.
pub fn summarise(tallier: &Tallier, tallies: &[Tally], products: Vec<Tally>, hazards: &Hazards) -> Estimate {
    let ((log_probability, error), shares) = (probability(tallies, hazards), shares(tallies).0);
    let unreliable = error > 1.0 || is_unreliable(tallies);
    let (fitted, draws) = (tallier.fitted, tallies.iter().map(|tally| tally.count).sum::<usize>());
    // The factor leaves out up to the pivots' floor, which counts as a rounding of the entries: see `Reduction`.
    let pulls: f64 =
        fitted.variances.iter().zip(&fitted.tilt).map(|(variance, tilt)| variance * tilt * tilt).sum();
    let rounding = pivot::floor(fitted.order.len()) * pulls;
    let mut estimate = Estimate {
        log_probability,
        error: error + rounding,
        random_error: error,
        unreliable,
        ..Estimate::default()
    };
    // In sds, a mean moves by a missed chance times its distance: about 3 for a cut that no draw met, and 2 for the
    // tail beyond the last point of a lattice.
    let unseen = 3.0 * hazards.unseen(draws) + 2.0 / draws as f64;
    let n = tallies[0].sums.len();
    (estimate.marginals, estimate.slopes) = (vec![Marginal::default(); n], vec![Slopes::default(); n]);
    let (mut offsets, mut in_means, in_matrix) = (vec![0.0; n], vec![0.0; n], tallier.job.wanted.in_matrix);
    estimate.slope_errors = vec![0.0; if in_matrix { n } else { 0 }];
    for (place, &k) in fitted.order.iter().enumerate().take(n) {
        let own = |r: usize, i: usize| tallies[r].sums[place][i] / tallies[r].weight;
        let (offset, mean_error) = pool(&shares, |r| own(r, 0));
        let (variance, variance_error) = pool(&shares, |r| own(r, 1) - offset * (2.0 * own(r, 0) - offset));
        estimate.marginals[k] = Marginal {
            mean: fitted.mean[place] + offset,
            variance: variance.max(0.0),
            mean_error,
            variance_error,
            inset: 0.0,
            random_share: 1.0,
        };
        let prior = fitted.variances[place].sqrt();
        estimate.marginals[k].add_error(unseen, variance.max(0.0).sqrt());
        estimate.marginals[k].mean_error += 1e-12 * prior + pivot::floor(n) * pulls.sqrt() * prior;
        estimate.marginals[k].variance_error += pivot::floor(n) * prior * prior;
        // Draws this close together differ only by rounding, and the density between them is flat.
        if fitted.intervals[place].width < 1e-9 * prior {
            estimate.marginals[k] = uniform_marginal(fitted.intervals[place]);
        }
        let [lower, upper] = [2, 3].map(|side| pool(&shares, |r| own(r, side)));
        estimate.slopes[k] = Slopes { lower: -lower.0, upper: upper.0 };
        if let Some(error) = estimate.slope_errors.get_mut(k) {
            *error = lower.1.max(upper.1) + unseen / fitted.cavities[place].sqrt();
        }
        (offsets[place], in_means[place]) = (offset, lower.0 - upper.0);
    }
    let groups = groups(tallies, products, [&offsets, &in_means]);
    if in_matrix {
        estimate.blocks.push(Block { coordinates: fitted.order.clone(), groups });
    } else if let [Group { covariance, .. }] = &groups[..] {
        let place = Vec::from_iter(places(&fitted.order, n).into_iter().flatten());
        estimate.covariance = Some(Mat::from_fn(n, n, |i, j| covariance[(place[i], place[j])]));
    }
    for (term, tables) in (0..tallies[0].terms.len()).zip(tallier.tables.iter().cycle()) {
        let log_scale = common_log_scale(tallies.iter().map(|tally| tally.terms[term].0));
        let own = |r: usize| tallies[r].terms[term].0.at_scale(log_scale);
        let ((value, error), (size, size_error)) = (
            pool(&shares, |r| own(r).value / tallies[r].weight),
            pool(&shares, |r| own(r).error / tallies[r].weight),
        );
        // When a few draws carry a term, as in a long product, the replicates' spread says nothing.
        let error = if size_error > 0.5 * size { f64::INFINITY } else { error + 1e-11 * size };
        let seen = Seen::merged(tallies.iter().map(|tally| &tally.terms[term].1[..]));
        let (law, size) = (
            |k: usize| (fitted.intervals[k], fitted.spread(k)),
            Scaled { value: size, error: 0.0, log_scale },
        );
        let unmet = unmet(
            &tallier.job.wanted.terms[term],
            &seen,
            tables,
            law,
            effective_share(tallies) * draws as f64,
            size,
        );
        estimate.expectations.push(Scaled { value, error, log_scale } + unmet);
    }
    estimate
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shape_of_a_pareto_tail_is_recovered() {
        for shape in [0.2, 0.9] {
            let mut weights: Vec<f64> = (0..20_000).map(|i| ((i as f64 + 0.5) / 2e4).powf(-shape)).collect();
            assert!((pareto_shape(&mut weights) - shape).abs() < 0.03);
        }
    }
}
