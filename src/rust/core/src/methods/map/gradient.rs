//! The gradient in a kernel's parameters on a map: the sums over the draws, and the errors of the draws and the neighbours.

use super::scores::{Outline, Scores};
use crate::estimate::Estimate;
use crate::failure::Outcome;
use crate::gaussian::map::field::Field;
use crate::methods::Law;
use crate::sampling::tally::{Pooled, Tally, RUNS};
use crate::score::{Collector, Derivatives, Errors, Runs};

/// The first statistic of each kind in the tally.
#[derive(Clone, Copy)]
pub struct ScoreSums {
    /// For each tile, its score in each of the signal's parameters.
    pub tiles: usize,
    /// For each pinned node, the change in its pull and the square of that.
    pub pinned: usize,
    /// For each site, twice its score in its noise.
    pub sites: usize,
}

impl ScoreSums {
    /// Reserves the statistics in the tally. `window` gives the number of a tile's window.
    pub fn reserve(
        field: &Field,
        scores: &Scores,
        window: impl Fn(usize) -> usize,
        tally: &mut Tally,
    ) -> Self {
        let layout = field.layout;
        Self {
            tiles: tally.reserve(scores.count(), (0..layout.tiles.count()).map(&window)),
            pinned: tally.reserve(2, nearest_tiles(field).into_iter().map(|tile| window(tile as usize))),
            sites: tally
                .reserve(1, layout.sites.iter().map(|site| window(layout.tiles.of[site.node] as usize))),
        }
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
    pub fn new(field: &Field, scores: &Scores, sums: ScoreSums, pooled: &Pooled) -> Self {
        let (layout, count) = (field.layout, scores.count());
        let signal = scores.slopes.parameters.iter().enumerate().map(|(place, &parameter)| {
            let mut totals = [(0..layout.pinned.len()).map(|k| scores.of_pinned(k, place)).sum(); RUNS];
            for tile in 0..layout.tiles.count() {
                let runs = pooled.runs(sums.tiles + tile * count + place);
                totals.iter_mut().zip(runs).for_each(|(total, run)| *total += run);
            }
            (parameter, totals)
        });
        let pinned = (0..layout.pinned.len()).map(|k| {
            let [first, second] = [0, 1].map(|power| pooled.runs(sums.pinned + 2 * k + power));
            let pull = scores.pulls[k];
            std::array::from_fn(|run| {
                0.5 * (pull * (pull + 2.0 * first[run]) + second[run] - scores.precisions[k])
            })
        });
        let sites = (0..layout.sites.len()).map(|s| pooled.runs(sums.sites + s).map(|twice| 0.5 * twice));
        Self { signal: signal.collect(), noise: pinned.chain(sites).collect() }
    }
}

/// For each pinned node, the tile of the hidden node that leans on it the most.
fn nearest_tiles(field: &Field) -> Vec<u32> {
    let known = field.layout.pinned.len();
    let mut best = vec![(0.0, 0); known];
    for (node, &tile) in field.layout.tiles.of.iter().enumerate() {
        for (k, entry) in field.whole().0.column(known + node).take_while(|entry| entry.0 < known) {
            if entry.abs() > best[k].0 {
                best[k] = (entry.abs(), tile);
            }
        }
    }
    best.into_iter().map(|best| best.1).collect()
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
        layout.pinned.iter().map(|pinned| pinned.0).chain(layout.sites.iter().map(|site| site.coordinate)),
    );
    let diagonal = Vec::from_iter(members.iter().map(|&member| [law.part.indices[member]; 2]));
    let mut collector = Collector::new(law.matrix, Runs::Windowed, Errors::InSquares)?;
    means.signal.iter().for_each(|(parameter, runs)| collector.add_parameter(*parameter, |run| runs[run]));
    collector.add_noise(&diagonal, |run, s| means.noise[s][run], |_| 0.0);
    let Derivatives { values, mut errors } = collector.finish();

    // A change can be small by chance. So a site's error also counts the typical change over all sites, and a
    // parameter's error the root sum of squares of the changes in its parts.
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
