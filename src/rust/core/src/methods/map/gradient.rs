//! The gradient in a kernel's parameters on a map: the sums over the draws, and the errors of the draws and the neighbours.

use super::proposal::Batch;
use super::scores::{Outline, Scores};
use crate::estimate::Estimate;
use crate::failure::Outcome;
use crate::gaussian::map::field::Field;
use crate::methods::Law;
use crate::score::{Collector, Derivatives, Errors, Runs};

pub const RUNS: usize = Runs::Windowed.count();

/// One replicate's weighted sums, each at both widths of its window.
#[derive(Clone, Default)]
pub struct ScoreSums {
    /// For each tile, of its score in each of the signal's parameters.
    pub tiles: Vec<[f64; 2]>,
    /// For each pinned node, of the change in its pull and of the square of that.
    pub pinned: Vec<[[f64; 2]; 2]>,
    /// For each site, of twice its score in its noise.
    pub sites: Vec<[f64; 2]>,
}

/// Adds a batch to a sum at each width. The weights come with the factor that brings the old sum to their scale.
#[inline(always)]
pub fn accumulate(sums: &mut [f64; 2], [x, y]: Batch, weights: &[(Batch, f64); 2]) {
    for (sum, ([a, b], kept)) in sums.iter_mut().zip(weights) {
        *sum = kept * *sum + a.fma(x, *b * y).sum();
    }
}

/// The means of the scores in each of the runs, without the neighbours' bias.
pub struct Means {
    /// In each of the signal's parameters.
    pub signal: Vec<(usize, [f64; RUNS])>,
    /// In the noise of each pinned node and then each site.
    pub noise: Vec<[f64; RUNS]>,
}

impl Means {
    /// `mean` gives the runs' means of a sum, in the window of a tile. `nearest` has a tile for each pinned node.
    pub fn new(
        field: &Field,
        scores: &Scores,
        nearest: &[u32],
        mean: impl Fn(usize, &dyn Fn(&ScoreSums) -> [f64; 2]) -> [f64; RUNS],
    ) -> Self {
        let (layout, count) = (field.layout, scores.count());
        let signal = scores.slopes.parameters.iter().enumerate().map(|(place, &parameter)| {
            let mut totals = [(0..layout.pinned.len()).map(|k| scores.of_pinned(k, place)).sum(); RUNS];
            for tile in 0..layout.tiles.count() {
                let own = mean(tile, &|sums| sums.tiles[tile * count + place]);
                totals.iter_mut().zip(own).for_each(|(total, own)| *total += own);
            }
            (parameter, totals)
        });
        let pinned = nearest.iter().enumerate().map(|(k, &tile)| {
            let [first, second] = [0, 1].map(|power| match layout.nodes() {
                0 => [0.0; RUNS],
                _ => mean(tile as usize, &|sums| sums.pinned[k][power]),
            });
            let pull = scores.pulls[k];
            std::array::from_fn(|run| {
                0.5 * (pull * (pull + 2.0 * first[run]) + second[run] - scores.precisions[k])
            })
        });
        let sites = layout.sites.iter().enumerate();
        let sites = sites.map(|(s, site)| {
            mean(layout.tiles.of[site.node] as usize, &|sums| sums.sites[s]).map(|own| 0.5 * own)
        });
        Self { signal: signal.collect(), noise: pinned.chain(sites).collect() }
    }
}

/// For each pinned node, the tile of the hidden node that leans on it the most.
pub fn nearest_tiles(field: &Field) -> Vec<u32> {
    let known = field.layout.pinned.len();
    let mut best = vec![(0.0, 0); known];
    for (node, &tile) in field.layout.tiles.of.iter().enumerate() {
        for (k, entry) in field.whole().0.column(known + node).take_while(|own| own.0 < known) {
            if entry.abs() > best[k].0 {
                best[k] = (entry.abs(), tile);
            }
        }
    }
    best.into_iter().map(|own| own.1).collect()
}

/// The outlines at two numbers of neighbours, and the multiple of their difference that the bias may reach.
pub struct Change<'a>(pub [&'a Outline; 2], pub f64);

/// Puts the gradient and the bias of the slopes in the estimate. `rounding` is what that may do to log P.
pub fn differentiate(
    (law, field): (Law, &Field),
    means: &Means,
    Change([old, new], times): Change,
    rounding: f64,
    estimate: &mut Estimate,
) -> Outcome<()> {
    let (layout, relative) = (field.layout, 10.0 * rounding + 1e-11);
    let members = Vec::from_iter(
        layout.pinned.iter().map(|own| own.0).chain(layout.sites.iter().map(|site| site.coordinate)),
    );
    let diagonal = Vec::from_iter(members.iter().map(|&member| [law.part.indices[member]; 2]));
    let mut collector = Collector::new(law.matrix, Runs::Windowed, Errors::InSquares)?;
    means.signal.iter().for_each(|(parameter, runs)| collector.add_parameter(*parameter, |run| runs[run]));
    collector.add_noise(&diagonal, |run, s| means.noise[s][run], |_| 0.0);
    let Derivatives { values, mut errors } = collector.finish();

    // A change can be small by chance, so a site's own is joined by the typical one, and a sum by its parts' scatter.
    let size = |s: usize| new.sites[s][1].abs() + new.sites[s][0].powi(2);
    let in_pull = |s: usize| new.sites[s][0] - old.sites[s][0];
    let in_score = |s: usize| {
        0.5 * (in_pull(s) * (new.sites[s][0] + old.sites[s][0]) - (new.sites[s][1] - old.sites[s][1]))
    };
    let typical = |share: &dyn Fn(usize) -> f64| {
        let shares = Vec::from_iter((0..members.len()).filter(|&s| size(s) > 0.0).map(|s| share(s).min(1.0)));
        (shares.iter().map(|share| share * share).sum::<f64>() / shares.len().max(1) as f64).sqrt()
    };
    let shares = [typical(&|s| in_pull(s).abs() / size(s).sqrt()), typical(&|s| in_score(s).abs() / size(s))];
    let mut collector = Collector::new(law.matrix, Runs::Exact, Errors::InSquares)?;
    let doubt = |s: usize| times * in_score(s).hypot(shares[1] * size(s)) + relative * size(s);
    collector.add_noise(&diagonal, |_, s| times * in_score(s), doubt);
    let Derivatives { values: mut changes, errors: mut scatters } = collector.finish();
    for ((parameter, _), (old, new)) in means.signal.iter().zip(old.parts.iter().zip(&new.parts)) {
        let length = |parts: &mut dyn Iterator<Item = f64>| parts.fold(0.0, f64::hypot);
        let parts = || old.iter().zip(new).map(|(old, new)| times * (new - old));
        changes[*parameter] += parts().sum::<f64>();
        scatters[*parameter] += length(&mut parts()) + (relative + 1e-8) * length(&mut new.iter().copied());
    }
    errors
        .iter_mut()
        .zip(changes.iter().zip(scatters))
        .for_each(|(error, (change, scatter))| *error += change.hypot(scatter));
    for (s, &member) in members.iter().enumerate() {
        let sd = size(s).sqrt();
        estimate.slope_errors[member] += times * in_pull(s).hypot(2.0 * shares[0] * sd) + relative * sd;
    }
    estimate.in_matrix = Some(Derivatives { values, errors });
    Ok(())
}
