//! The autocovariance of a stationary ARMA process of any order, at every step or only at some.

use super::dynamics::{is_consecutive, Dynamics, LARGEST_STATE};
use super::kernel::{Kernel, Spec};
use super::leaps::{across_gap, Leaps};
use super::sites::Sites;
use super::slopes::{Entries, EntrySlopes, Totals};
use super::state_space::{Hidden, StateSpace};
use crate::failure::Outcome;
use crate::lanes;
use crate::numeric::lanes::Lanes;
use crate::numeric::small::*;
use crate::numeric::sum::Sum;
use crate::watch::Watch;
use faer::linalg::solvers::Solve;
use faer::{fx128, Mat};
use std::sync::{Arc, OnceLock};

/// An autocovariance ends where it has fallen to this share of the variance, since subnormal numbers are slow.
const FADED: f64 = 1e-200;
/// The inverse's derivatives are taken to end where they have fallen to this share of their largest.
const NEGLIGIBLE: f64 = 1e-11;

#[derive(Clone)]
struct Arma<'a> {
    n: usize,
    /// The step of each coordinate, counted from the first. It is empty if no step is skipped.
    steps: Vec<u32>,
    /// The tables hold lags below this. They serve every selection of the coordinates.
    lags: usize,
    ar: &'a [f64],
    ma: &'a [f64],
    variance: f64,
    autocovariance: Arc<OnceLock<Vec<f64>>>,
    /// The coefficients with any trailing zeros, and the derivatives of the autocovariances in each parameter.
    given: [&'a [f64]; 2],
    slopes: Arc<OnceLock<Vec<Vec<f64>>>>,
}

pub fn build<'a>(spec: &Spec<'a>) -> Outcome<Box<dyn Kernel + 'a>> {
    let trimmed = |x: &'a [f64]| &x[..x.iter().rposition(|&v| v != 0.0).map_or(0, |last| last + 1)];
    let given = [spec.numbers("ar"), spec.numbers("ma")];
    let [ar, ma] = given.map(trimmed);
    let steps = with_gaps(spec.numbers("steps").iter().map(|&step| step as usize));
    Ok(Box::new(Arma {
        n: spec.size(),
        lags: steps.last().map_or(spec.size(), |&last| last as usize + 1),
        steps,
        ar,
        ma,
        variance: spec.number("variance"),
        autocovariance: Arc::default(),
        given,
        slopes: Arc::default(),
    }))
}

/// Increasing steps as `Arma::steps` holds them.
fn with_gaps(steps: impl Iterator<Item = usize>) -> Vec<u32> {
    let mut first = None;
    let steps = Vec::from_iter(steps.map(|step| (step - *first.get_or_insert(step)) as u32));
    if steps.last().is_some_and(|&last| last as usize >= steps.len()) {
        steps
    } else {
        Vec::new()
    }
}

impl Kernel for Arma<'_> {
    fn size(&self) -> usize {
        self.n
    }

    fn parameters(&self) -> usize {
        self.given[0].len() + self.given[1].len() + 1
    }

    fn differentiate(&self, entries: &Entries) -> EntrySlopes {
        let at_lags = |table: &[f64]| -> Vec<Lanes> {
            let pairs = entries.pairs.iter().map(|&[a, b]| (&entries.members[a], &entries.members[b]));
            pairs.map(|(a, b)| lanes!(i => at(table, self.lag(a[i] as usize, b[i] as usize)))).collect()
        };
        let shared = self.slopes().iter().map(|table| at_lags(table)).enumerate().collect();
        EntrySlopes { values: at_lags(self.autocovariance()), shared, own: Vec::new() }
    }

    /// Past the first few lags, the square of the autoregressive filter takes every derivative of the autocovariance to
    /// zero. So the vector is put through that square's inverse, and only those lags remain.
    fn differentiate_form(&self, vectors: &[Vec<f64>], watch: &Watch) -> Outcome<Option<Totals>> {
        let [ar, ma] = self.given;
        let span = self.step(self.n - 1) + 1;
        let (lags, mut totals) = (span.min(2 * ar.len() + ma.len() + 1), Totals::zeros(0, self.parameters()));
        let filtered = |table: &Vec<f64>| {
            let mut x = Vec::from_iter((0..lags).map(|lag| at(table, lag) * if lag > 0 { 2.0 } else { 1.0 }));
            for k in (0..lags).rev().chain((0..lags).rev()) {
                x[k] -= recalled(ar, &x[..k]);
            }
            x
        };
        let tables = Vec::from_iter(self.slopes().iter().map(filtered));
        for vector in vectors {
            let mut a = vec![0.0; span];
            vector.iter().enumerate().for_each(|(k, &x)| a[self.step(k)] = x);
            let mut b = a.clone();
            for k in (0..span).chain(0..span) {
                watch.check()?;
                b[k] += recalled(ar, &b[..k]);
                if b[k].abs() < FADED {
                    b[k] = 0.0;
                }
            }
            let product =
                |lag: usize| watch.check().map(|()| Sum::of(a[lag..].iter().zip(&b).map(|(a, b)| a * b)));
            let products = (0..lags).map(product).collect::<Outcome<Vec<f64>>>()?;
            let total = |term: fn(f64) -> f64| {
                tables
                    .iter()
                    .map(|table| table.iter().zip(&products).map(|(x, y)| term(x * y)).sum())
                    .collect()
            };
            totals.runs.push(total(|term| term));
            totals.sizes = total(f64::abs);
        }
        Ok(Some(totals))
    }

    fn shares_parameters(&self) -> bool {
        true
    }

    /// They fade as the inverse of the moving average's square. A skipped step hides part of the state, as noise would.
    fn reach(&self) -> Option<usize> {
        if !self.steps.is_empty() && (self.given[0].len() > 1 || !self.given[1].is_empty()) {
            return Some(usize::MAX);
        }
        let ([ar, ma], against) = (self.given, Vec::from_iter(self.ma.iter().map(|theta| -theta)));
        let (mut once, mut twice, mut last) = (vec![1.0], vec![1.0], 0);
        while twice.len() <= last + against.len() {
            once.push(recalled(&against, &once));
            let next = once[twice.len()] + recalled(&against, &twice);
            if twice.len() >= self.n || next.abs() > NEGLIGIBLE.recip() {
                return Some(usize::MAX);
            }
            if next.abs() > NEGLIGIBLE {
                last = twice.len();
            }
            twice.push(next);
        }
        Some((ar.len() + ma.len() + last).max(1))
    }

    fn signal(&self, i: usize, j: usize) -> f64 {
        at(self.autocovariance(), self.lag(i, j))
    }

    /// Near a unit root the equations are ill-conditioned, but their solution errs in its scale alone, and what decides
    /// a pivot is the rounding of the recursion.
    fn rounding(&self) -> f64 {
        4.0 * f64::EPSILON * (1.0 + self.ar.iter().map(|a| a.abs()).sum::<f64>())
    }

    fn sites(&self) -> Option<Sites> {
        Some(Sites { axes: vec![(0..self.n).map(|k| self.step(k) as f64).collect()] })
    }

    fn select<'b>(&'b self, indices: &[usize]) -> Option<Box<dyn Kernel + 'b>> {
        let steps = with_gaps(indices.iter().map(|&k| self.step(k)));
        Some(Box::new(Arma { n: indices.len(), steps, ..self.clone() }))
    }

    fn orders(&self) -> Vec<Vec<usize>> {
        vec![(0..self.n).collect()]
    }

    /// The state predicts x from the infinite past.
    fn state_space<'b>(&'b self, order: &'b [usize]) -> Option<StateSpace<'b>> {
        let rank = self.ar.len().max(self.ma.len());
        if rank > 2 || !is_consecutive(order) {
            return None;
        }
        let ([a, b], theta) = (resized::<2>(self.ar), resized::<2>(self.ma));
        let input = plus([a, b], 1.0, theta);
        // The state is a mix of the last two values of the pure autoregression.
        let mix = [input, [input[1], b * input[0] - a * input[1]]];
        // Their sum and their difference are independent.
        let spread = |gap: f64| (0.5 * self.variance / ((1.0 + b) * gap)).sqrt();
        let (sum, difference) = (spread(Sum::of([1.0, -b, -a])), spread(Sum::of([1.0, -b, a])));
        let mut start = product(mix, [[sum, difference], [sum, -difference]]);
        if rank < 2 {
            start = [[start[0][0].hypot(start[0][1]), 0.0], [0.0; 2]];
        }
        let hidden = Hidden {
            loading: [f64::from(rank > 0), 0.0],
            noise: self.variance,
            transition: [[-theta[0], f64::from(rank == 2)], [-theta[1], 0.0]],
            input,
            shock: diagonal(0.0),
        };
        let step = move |k: usize| across_gap(hidden, self.gap(order, k) - 1);
        Some(StateSpace { rank, start, is_steady: rank == 0, step: Box::new(step) })
    }

    /// The state is the latest values of the pure autoregression, and x is their moving average.
    fn dynamics<'b>(&'b self, order: &'b [usize]) -> Option<Vec<Dynamics<'b>>> {
        let (p, size) = (self.ar.len(), self.ar.len().max(self.ma.len() + 1));
        if size > LARGEST_STATE || !is_consecutive(order) {
            return None;
        }
        let mut own = Dynamics::of_latest(size, p, Box::new(|_, _| ()));
        own.start = stationary_start(self.ar, size)?;
        own.now.transition[..p].copy_from_slice(self.ar);
        own.now.loading[1..=self.ma.len()].copy_from_slice(self.ma);
        own.now.loading.iter_mut().for_each(|theta| *theta *= self.variance.sqrt());
        if !self.steps.is_empty() {
            let mut leaps = Leaps::new(&own);
            own.runs.fill(0..size);
            own.update = Box::new(move |k, now| leaps.set(self.gap(order, k), now));
        }
        Some(vec![own])
    }
}

/// The shocks that make `size` successive values of an autoregression with unit innovations. Each value is regressed on
/// those before it, by Levinson's recursion run backwards. That cancels near a unit root, so it has twice the precision.
fn stationary_start(ar: &[f64], size: usize) -> Option<Vec<f64>> {
    let (mut coefficients, mut variance) = (Vec::from_iter(ar.iter().map(|&a| fx128::from(a))), 1.0);
    let mut regressions = vec![(ar.to_vec(), 1.0)];
    while let Some(last) = coefficients.pop() {
        let left = (fx128::from(1.0) - last) * (fx128::from(1.0) + last);
        let mirrored = coefficients.iter().zip(coefficients.iter().rev());
        coefficients = mirrored.map(|(&a, &b)| (a + last * b) / left).collect();
        variance /= (left.0 > 0.0).then_some(left.0)?;
        regressions.push((coefficients.iter().map(|a| a.0).collect(), variance.sqrt()));
    }
    let mut start = vec![0.0; size * size];
    for (first, shock) in start.chunks_mut(size).enumerate() {
        for i in first..size {
            let (coefficients, sd) = &regressions[ar.len().saturating_sub(i)];
            shock[i] = if i == first { *sd } else { recalled(coefficients, &shock[..i]) };
        }
    }
    Some(start)
}

/// A table's value at a lag. A table stops once its values have faded, so those past its end are zero.
#[inline(always)]
fn at(table: &[f64], lag: usize) -> f64 {
    table.get(lag).copied().unwrap_or(0.0)
}

/// The coefficients times the latest values, from the last backwards.
fn recalled(coefficients: &[f64], past: &[f64]) -> f64 {
    coefficients.iter().zip(past.iter().rev()).map(|(a, x)| a * x).sum()
}

impl Arma<'_> {
    #[inline(always)]
    fn step(&self, k: usize) -> usize {
        self.steps.get(k).map_or(k, |&step| step as usize)
    }

    #[inline(always)]
    fn lag(&self, i: usize, j: usize) -> usize {
        self.step(i).abs_diff(self.step(j))
    }

    /// The steps from a place in this order to the next.
    fn gap(&self, order: &[usize], place: usize) -> usize {
        order.get(place + 1).map_or(1, |&next| self.lag(order[place], next))
    }

    fn autocovariance(&self) -> &[f64] {
        self.autocovariance.get_or_init(|| self.solve(self.ar, self.forcing(self.ar, self.ma)))
    }

    fn slopes(&self) -> &[Vec<f64>] {
        self.slopes.get_or_init(|| self.solve_slopes())
    }

    /// The covariance of the moving average with x at each lag up to its order.
    fn forcing(&self, ar: &[f64], ma: &[f64]) -> Vec<f64> {
        let theta = |j: usize| if j == 0 { 1.0 } else { ma[j - 1] };
        let mut response: Vec<f64> = Vec::new();
        for j in 0..=ma.len() {
            response.push(theta(j) + recalled(ar, &response));
        }
        (0..=ma.len())
            .map(|k| self.variance * (k..=ma.len()).map(|j| theta(j) * response[j - k]).sum::<f64>())
            .collect()
    }

    /// Multiplies the model by x at lag k and takes expectations: the first p + 1 equations are solved
    /// together, and the rest one by one.
    fn solve(&self, ar: &[f64], forcing: Vec<f64>) -> Vec<f64> {
        let (p, forced, forcing) = (ar.len(), forcing.len(), |k: usize| at(&forcing, k));
        let mut system = Mat::<f64>::identity(p + 1, p + 1);
        for k in 0..=p {
            (1..=p).for_each(|i| system[(k, k.abs_diff(i))] -= ar[i - 1]);
        }
        let mut gamma =
            system.partial_piv_lu().solve(Mat::from_fn(p + 1, 1, |k, _| forcing(k))).col_as_slice(0).to_vec();
        for k in p + 1..self.lags {
            if k >= forced && gamma[k - p..].iter().all(|x| x.abs() <= FADED * self.variance) {
                break;
            }
            gamma.push(forcing(k) + recalled(ar, &gamma));
        }
        gamma
    }

    /// The derivatives solve the same equations with another forcing. That of the moving average is a polynomial in the
    /// coefficients, so its difference is safe even next to a unit root.
    fn solve_slopes(&self) -> Vec<Vec<f64>> {
        const STEP: f64 = 1e-5;
        let [ar, ma] = self.given;
        let gamma = self.solve(ar, self.forcing(ar, ma));
        let slope = |parameter: usize| {
            let [lower, higher] = [-STEP, STEP].map(|step| {
                let mut moved = [ar, ma].concat();
                moved[parameter] += step;
                self.forcing(&moved[..ar.len()], &moved[ar.len()..])
            });
            let moving = |k: usize| lower.get(k).map_or(0.0, |lower| (higher[k] - lower) / (2.0 * STEP));
            let lagged =
                |k: usize| if parameter < ar.len() { at(&gamma, k.abs_diff(parameter + 1)) } else { 0.0 };
            self.solve(ar, (0..gamma.len() + ar.len()).map(|k| moving(k) + lagged(k)).collect())
        };
        (0..ar.len() + ma.len())
            .map(slope)
            .chain([gamma.iter().map(|x| x / self.variance).collect()])
            .collect()
    }
}
