//! Estimates and their errors, from the spread of independent replicates.

use super::tally::{common_log_scale, Tallier, Tally};
use crate::estimate::{Block, Estimate, Group, Marginal, Slopes};
use crate::numeric::pivot;
use crate::numeric::sparse::places;
use crate::observable::Scaled;
use crate::sampling::errors::{pool, spread, uniform_marginal};
use crate::sampling::hazards::Hazards;
use crate::sampling::unmet::{unmet, Seen};
use crate::sampling::weights::{are_unreliable, effective_size, relative_weights};
use faer::Mat;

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

fn kept_weights(tallies: &[Tally]) -> Vec<f64> {
    relative_weights(&tallies.iter().flat_map(|tally| tally.log_weights.iter().copied()).collect::<Vec<_>>())
}

fn effective_share(tallies: &[Tally]) -> f64 {
    let weights = kept_weights(tallies);
    effective_size(&weights) / weights.len() as f64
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
    let unreliable = error > 1.0 || are_unreliable(kept_weights(tallies));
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
