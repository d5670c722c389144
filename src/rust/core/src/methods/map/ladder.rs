//! Chooses the number of neighbours, and bounds the bias that it leaves.
//!
//! The neighbours double from rung to rung. What each doubling does to log P is known without draws, from the Gaussian
//! integral with the stand-ins held fixed. The climb ends when that has become small. No rung sees dependence that lies
//! beyond them all, so where the kernel may have some, the rung that answers is also measured against the kernel
//! itself.

use super::local::Bias;
use super::sampler::Sampler;
use super::scores::{Outline, Scores};
use super::{far, gradient};
use crate::ep::driver::{propagate, Patience};
use crate::estimate::{Estimate, Job, Slopes, Wanted};
use crate::failure::Outcome;
use crate::gaussian::map::field::{Field, Fit, IN_A_ROUND};
use crate::gaussian::map::layout::Layout;
use crate::methods::Law;
use crate::numeric::ramp;
use crate::watch::{Progress, Watch};

/// The numbers of Vecchia's neighbours that are tried in turn, unless the user gives one. Each is a rung.
const RUNGS: [usize; 5] = [15, 30, 60, 120, 200];
/// A rung is affordable if the nodes times the cube of its neighbours are at most this.
const BUDGET: f64 = 2.5e11;
/// By default, neighbours are added until the estimated bias in log P is at most this. Below 3,000 nodes they
/// cost little, so the goal falls in proportion to the nodes.
const SMALL_BIAS: f64 = 0.05;
/// When expectation propagation stops, on rungs of up to `RUNGS[1]` neighbours. It is stricter than
/// `Patience::FOR_A_PROPOSAL`: stand-ins that are stopped early leave a drift across the whole map in the
/// weights, which no window covers.
const FOR_WINDOWS: Patience = Patience { mismatch: 3e-5, rounds: 80, step: 0.7 };

/// The numbers of neighbours in turn. A number that the user gave comes with two others, whose changes show its bias.
pub fn rungs(given: Option<usize>, nodes: usize) -> Vec<usize> {
    match given {
        Some(count) if count >= RUNGS[2] => vec![count / 4, count / 2, count],
        Some(count) if count >= RUNGS[0] => vec![count / 2, count, 2 * count],
        Some(count) => vec![count, RUNGS[0] + count / 2, RUNGS[1] + count],
        None => RUNGS
            .into_iter()
            .filter(|&count| count <= RUNGS[1] || nodes as f64 * (count as f64).powi(3) <= BUDGET)
            .collect(),
    }
}

/// What a doubling did to log P, and to each node's mean and variance.
#[derive(Clone)]
struct Change {
    log_probability: f64,
    /// The size of the change in log P if its local parts had random signs.
    scatter: f64,
    nodes: Vec<[f64; 2]>,
}

impl Change {
    fn none(nodes: usize) -> Self {
        Self { log_probability: 0.0, scatter: 0.0, nodes: vec![[0.0; 2]; nodes] }
    }

    fn between(old: &Fit, new: &Fit, layout: &Layout) -> Self {
        let node = |k: usize| [new.means[k] - old.means[k], new.variances[k] - old.variances[k]];
        let (log_probability, scatter) = new.gain_over(old, layout);
        Self { log_probability, scatter, nodes: (0..new.means.len()).map(node).collect() }
    }

    fn join(&self, other: &Self, join: impl Fn(f64, f64) -> f64) -> Self {
        let nodes = self.nodes.iter().zip(&other.nodes).map(|(a, b)| [join(a[0], b[0]), join(a[1], b[1])]);
        Self {
            log_probability: join(self.log_probability, other.log_probability),
            scatter: self.scatter,
            nodes: nodes.collect(),
        }
    }

    /// The bias that is left after this doubling, calibrated on the kinds `map-*`.
    ///
    /// Where the changes fall fourfold or more, as they do on a regular map, that is a
    /// third of the last or less. Where they fall slowly or not at all, as among clusters, it can be the last or twice
    /// that. And a change can be small by chance, which the one before it and its own scatter guard against.
    fn remainder(&self, before: &Self) -> Self {
        let mut left = self.join(before, |last, before| {
            let ratio = last.abs() / before.abs().max(f64::MIN_POSITIVE);
            (last * (0.45 + 0.6 * ramp(ratio, 0.15, 0.7) + ramp(ratio, 0.7, 1.3))).hypot(0.08 * before)
        });
        left.log_probability = left.log_probability.hypot(0.6 * self.scatter);
        left
    }

    /// The larger of this bias and that which the kernel's far entries show, and how many times larger that is in log P.
    fn or_far(self, field: &Field, fit: &Fit, Job { settings, watch, .. }: &Job) -> Outcome<(Self, f64)> {
        let is_exact = field.whole().0.span(field.whole().size() - 1).len() == field.whole().size();
        let far = if is_exact || settings.ignores_bias() { None } else { far::measure(field, fit, watch)? };
        let Some(far::Bias { log_probability, nodes }) = far else { return Ok((self, 1.0)) };
        let larger = self.join(&Self { log_probability, scatter: 0.0, nodes }, f64::max);
        let ratio = (larger.log_probability / self.log_probability).max(1.0);
        Ok((larger, ratio))
    }

    /// A node's own change can also be small by chance, so it is joined by the typical one in its tile.
    fn into_bias(self, layout: &Layout, fit: &Fit) -> Bias {
        let units = |k: usize| [fit.variances[k].sqrt(), fit.variances[k]];
        let mut tiles = vec![([0.0; 2], 0.0); layout.tiles.count()];
        for (k, change) in self.nodes.iter().enumerate() {
            let (squares, count) = &mut tiles[layout.tiles.of[k] as usize];
            (*squares, *count) =
                ([0, 1].map(|i| squares[i] + (change[i] / units(k)[i]).powi(2)), *count + 1.0);
        }
        let sites = layout.sites.iter().map(|site| {
            let (k, (squares, count)) = (site.node, tiles[layout.tiles.of[site.node] as usize]);
            [0, 1].map(|i| self.nodes[k][i].hypot((squares[i] / count).sqrt() * units(k)[i]))
        });
        Bias { log_probability: self.log_probability, sites: sites.collect() }
    }
}

/// The terms' factors are numbered by site.
pub fn climb(law: Law, layout: &Layout, job: &Job) -> Outcome<Estimate> {
    let n = law.size();
    let (Job { wanted, settings, watch }, nodes, enough) = (job, layout.nodes(), layout.enough_neighbours());
    let progress = Progress::new(watch);
    let mut rungs = rungs(settings.neighbours, nodes + layout.pinned.len());
    if settings.ignores_bias() {
        // The low rung only finds the stand-ins cheaply.
        let count = settings.neighbours.unwrap_or(RUNGS[2]);
        rungs = vec![RUNGS[0].min(count - 1).max(1), count];
    }
    if settings.neighbours.unwrap_or(rungs[0]) >= enough {
        rungs = vec![enough];
    }
    rungs.iter_mut().for_each(|count| *count = enough.min(*count));
    rungs.dedup();
    let usual = SMALL_BIAS * ((nodes + layout.pinned.len()) as f64 / 3000.0).min(1.0);
    let goal = settings.bias.unwrap_or(settings.tol.map_or(usual, |tol| usual.min(0.3 * tol)));
    let (mut last, mut change, mut asked) = (None::<Fit>, Change::none(nodes), None::<(Field, Fit, Change)>);
    let (mut mixed, mut share_left, mut variances) = (Estimate::default(), 1.0, None);
    let mut outlines: Vec<Outline> = Vec::new();
    for (rung, &count) in rungs.iter().enumerate() {
        let stage = progress
            .part(0.4 * rung as f64 / rungs.len() as f64, 0.4 * (rung + 1) as f64 / rungs.len() as f64);
        let is_last = rung + 1 == rungs.len();
        let in_matrix = wanted.in_matrix && (is_last || !settings.ignores_bias());
        let field = Field::new(
            layout,
            count,
            variances.take(),
            &Job { wanted: Wanted { in_matrix, ..*wanted }, ..*job },
        )?;
        variances = Some(field.variances.clone());
        let mut fit = field.given(last.as_ref(), watch)?;
        let before = std::mem::replace(
            &mut change,
            last.map_or(Change::none(nodes), |last| Change::between(&last, &fit, layout)),
        );
        let remainder = if count == enough { Change::none(nodes) } else { change.remainder(&before) };
        stage.advance(0.4);

        match &mut asked {
            Some((.., since)) => *since = since.join(&change, |a, b| a + b),
            None => {
                fit = improve(
                    &field,
                    fit,
                    if count <= RUNGS[1] { FOR_WINDOWS } else { Patience::FOR_A_PROPOSAL },
                    || stage.advance(0.03),
                    watch,
                )?
            }
        }
        last = Some(fit.clone());
        outlines.extend(Scores::new(&field, &fit).map(|scores| scores.outline(&fit, watch)).transpose()?);
        let sample = |field: &Field, fit: &Fit, (bias, ratio): (Change, f64), answering: usize| {
            let sampler = Sampler::new(field, fit, job, progress.part(0.4, 1.0))?;
            let (mut estimate, scores) = sampler.estimate(n, &bias.into_bias(layout, fit))?;
            if let Some(scores) = scores {
                // The bias is taken as the change at the last doubling. If an earlier rung answers, it is
                // twice the change from that rung to this one.
                let change = match () {
                    _ if outlines.len() == 1 => gradient::Change([&outlines[0]; 2], 0.0),
                    _ if answering < rung => {
                        gradient::Change([&outlines[answering], &outlines[rung]], 2.0 * ratio)
                    }
                    _ if count == enough => gradient::Change([&outlines[rung]; 2], 0.0),
                    _ => gradient::Change([&outlines[rung - 1], &outlines[rung]], ratio),
                };
                gradient::differentiate((law, field), &scores, change, field.rounding(fit), &mut estimate)?;
            }
            // The slopes' errors apply to the uncorrected slopes, so they are corrected only if no errors are
            // needed.
            if wanted.gradient && settings.ignores_bias() {
                field.steady_slopes(fit, &mut estimate, watch)?;
            }
            Ok(with_pinned(field, estimate, job))
        };
        if let Some(given) = settings.neighbours {
            if asked.is_none() && count >= given.min(enough) {
                asked = Some((field, fit, Change::none(nodes)));
            }
            match &asked {
                Some((field, fit, since)) if is_last => {
                    let answering = rungs.partition_point(|&count| count < given.min(enough));
                    let bias = since.join(&remainder, |a, b| a.abs() + b).or_far(field, fit, job)?;
                    return sample(field, fit, bias, answering);
                }
                _ => continue,
            }
        }
        // A likelihood must not jump where the climb comes to end a rung later, so near there it mixes the two.
        let onward = |bias: &Change| match wanted.smooth {
            _ if is_last => 0.0,
            _ if rung == 0 || (rung == 1 && wanted.moments) => 1.0,
            true => ramp(bias.log_probability / goal, 0.8, 1.25),
            false => f64::from(bias.log_probability > goal),
        };
        if onward(&remainder) == 1.0 {
            continue;
        }
        let bias = remainder.or_far(&field, &fit, job)?;
        let onward = onward(&bias.0);
        if onward < 1.0 {
            let (sampled, share) = (sample(&field, &fit, bias, rung)?, share_left * (1.0 - onward));
            mixed = Estimate {
                log_probability: mixed.log_probability + share * sampled.log_probability,
                error: mixed.error + share * sampled.error,
                random_error: mixed.random_error + share * sampled.random_error,
                ..sampled
            };
            share_left *= onward;
        }
        if share_left == 0.0 {
            break;
        }
    }
    Ok(mixed)
}

/// Improves the fit by expectation propagation, and calls `after_round` after each round.
fn improve(
    field: &Field,
    fit: Fit,
    patience: Patience,
    mut after_round: impl FnMut(),
    watch: &Watch,
) -> Outcome<Fit> {
    let (start, mut means) = ((fit.stand_ins.clone(), fit.approximation.clone()), None::<Vec<f64>>);
    let mut last = None;
    propagate(&field.intervals(), patience, start, |stand_ins, _| {
        let posterior = last.insert(field.posterior(stand_ins.clone(), true, watch)?);
        let next = field.fit(posterior, means.as_ref().unwrap_or(&fit.means), IN_A_ROUND, watch)?;
        means = Some(next.means).filter(|means| means.iter().all(|x| x.is_finite()));
        after_round();
        Ok(next.approximation)
    })?;
    last.zip(means).map_or(Ok(fit), |(posterior, means)| field.complete(&posterior, &means, watch))
}

fn with_pinned(field: &Field, mut estimate: Estimate, job: &Job) -> Estimate {
    if job.wanted.gradient {
        let mut in_means = vec![0.0; field.layout.nodes()];
        field
            .layout
            .sites
            .iter()
            .for_each(|site| in_means[site.node] += estimate.slopes[site.coordinate].in_mean());
        for (&(coordinate, _), slope) in field.layout.pinned.iter().zip(field.pinned.gradient(&in_means)) {
            estimate.slopes[coordinate] = Slopes::shared(slope);
        }
    }
    estimate
}
