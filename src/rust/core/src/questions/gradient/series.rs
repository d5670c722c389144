//! The gradient in a matrix whose method works on near coordinates, in O(N). The state path and the map path give it
//! themselves, in a covariance. The sweep gives the covariances along its chain, and its recursion does the rest.

use super::{relative_error, Found};
use crate::either_rank;
use crate::estimate::{Estimate, Job};
use crate::failure::Outcome;
use crate::model::Role;
use crate::numeric::lanes::Lanes;
use crate::numeric::sparse::places;
use crate::plan::gradient::{reach_along_series, OTHER_ROUTE};
use crate::plan::Plan;
use crate::questions::problem::Problem;
use crate::score::band::{Band, Banded, Moments};
use crate::score::precision::Precision;
use crate::score::series::{Filter, Series, State};
use crate::score::Runs;
use crate::structure::recursion::Step;
use crate::tolerance::{faded, BY_RANK};

pub fn gradient(problem: &Problem, plan: &Plan, job: &Job) -> Outcome<Found> {
    let mut estimate = problem.solve_centred(plan, job)?;
    if let Some(matrix) = estimate.in_matrix.take() {
        return Ok(Found::new(matrix, estimate, 0.0));
    }
    let (mut order, mut chain) = (Vec::new(), Chain(Vec::new()));
    for part in &problem.subject.structure.parts {
        order.extend_from_slice(&part.indices);
        either_rank!(&part.exact.as_ref().ok_or(OTHER_ROUTE)?.recursion, r => {
            chain.0.extend(r.steps.iter().zip(r.parents.iter()).map(|(step, parent)| match parent {
                Some(_) => step.resized(),
                None => Step { c: [0.0; 2], f: [[0.0; 2]; 2], ..step.resized() },
            }))
        });
    }
    let place = Vec::from_iter(places(&order, order.len()).into_iter().flatten());
    // A coordinate's sd given all others is usually over a third of its innovation's.
    let relative =
        relative_error(&estimate, |k| chain.0[place[k]].sd / 3.0).max(10.0 * estimate.error + BY_RANK[0]);
    let is_short = reach_along_series(problem.subject).is_some_and(|reach| job.wanted.pairs < reach);
    let trusted = if is_short { job.wanted.pairs / 2 } else { usize::MAX };
    let banded = moments(&mut estimate, (&order, &place), &chain, trusted);
    let (matrix, order, watch) = (problem.subject.matrix, &order, job.watch);
    let (matrix, sizes) = match problem.subject.role {
        Role::Covariance => Series { matrix, order, filter: &chain, watch }.gradient(&banded, relative)?,
        Role::Precision => (
            Precision { matrix, order, steps: &chain.0, watch }.gradient(&banded, relative)?,
            order.iter().map(|&k| matrix.entry(k, k).sqrt()).collect(),
        ),
    };
    order.iter().zip(sizes).for_each(|(&k, size)| estimate.slope_errors[k] = relative * size);
    Ok(Found::new(matrix, estimate, relative))
}

/// By place. The pairs, which this uses up, come in the order of their later place. The sweep leaves out the
/// faintest, and Q can magnify them. So a second run also goes without those that were nearly left out, and those
/// more than `trusted` places apart.
fn moments(
    estimate: &mut Estimate,
    (order, place): (&[usize], &[usize]),
    chain: &Chain,
    trusted: usize,
) -> Banded {
    let (mut pairs, faint) =
        (std::mem::take(&mut estimate.pairs).into_iter().peekable(), 10.0 * faded(estimate.error));
    let (mut band, mut covariances, mut far) =
        (Band { starts: vec![0], rows: Vec::new() }, Vec::new(), Vec::new());
    for (own, &k) in order.iter().enumerate() {
        while let Some(pair) = pairs.next_if(|pair| pair.coordinates[1] as usize == k) {
            let earlier = place[pair.coordinates[0] as usize];
            let is_faint = pair.covariance.abs() < faint * chain.sd(earlier) * chain.sd(own);
            let is_far = own - earlier > trusted;
            far.extend((is_faint || is_far).then_some(covariances.len()));
            band.rows.push(earlier as u32);
            covariances.push(pair.covariance);
        }
        if estimate.marginals[k].variance > 0.0 || band.rows.len() > band.starts[own] {
            band.rows.push(own as u32);
            covariances.push(estimate.marginals[k].variance);
        }
        band.starts.push(band.rows.len());
    }
    assert!(pairs.next().is_none(), "the pairs are in the order of the recursions");
    let whole = Moments { means: order.iter().map(|&k| estimate.marginals[k].mean).collect(), covariances };
    if far.is_empty() {
        return Banded { band, runs: Runs::Exact, moments: vec![whole] };
    }
    let mut near = whole.clone();
    far.into_iter().for_each(|entry| near.covariances[entry] = 0.0);
    Banded { band, runs: Runs::Shortened, moments: vec![whole, near] }
}

/// The steps of all parts. A root forgets the state.
struct Chain(Vec<Step<2>>);

impl Filter for Chain {
    fn size(&self) -> usize {
        2
    }

    fn sd(&self, k: usize) -> f64 {
        self.0[k].sd
    }

    #[inline(always)]
    fn forward(&self, k: usize, x: Lanes, (state, _): &mut State) -> Lanes {
        let (Step { c, f, g, sd }, u, v) = (&self.0[k], state[0], state[1]);
        for i in 0..2 {
            state[i] = u.fma(f[i][0], v.fma(f[i][1], x * g[i]));
        }
        u.fma(-c[0], v.fma(-c[1], x)) * sd.recip()
    }

    #[inline(always)]
    fn backward(&self, k: usize, innovation: Lanes, (adjoint, _): &mut State) -> Lanes {
        let (Step { c, f, g, sd }, u, v) = (&self.0[k], adjoint[0], adjoint[1]);
        let own = innovation * sd.recip();
        for i in 0..2 {
            adjoint[i] = u.fma(f[0][i], v.fma(f[1][i], own * -c[i]));
        }
        u.fma(g[0], v.fma(g[1], own))
    }
}
