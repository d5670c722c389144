//! Vecchia's approximation (J. R. Stat. Soc. B 50, 1988): each point is conditioned on a few near predecessors.
//! O(N m^3), with sixteen points in the lanes.

use super::batched::{cholesky, Factor};
use super::neighbours::Ordering;
use super::triangle::Triangle;
use crate::failure::{check_room, Failure, Outcome};
use crate::model::{Entries, Kernel, Members};
use crate::numeric::lanes::{Lanes, LANES};
use crate::numeric::parallel::for_each;
use crate::numeric::pivot;
use crate::numeric::sparse::Sparse;
use crate::watch::Watch;
use crate::{lanes, vectorised};
use std::ops::Range;

/// The points in one task.
const RUN: usize = 16 * LANES;
/// A conditional variance below minus this share of the marginal one shows that a kernel is not valid.
const INDEFINITE: f64 = 1e-3;

/// The factor of the approximate precision of the kernel's signal, with `jitter` added to each point's variance.
pub fn approximate(
    kernel: &dyn Kernel,
    ordering: &Ordering,
    jitter: &[f64],
    count: usize,
    watch: &Watch,
) -> Outcome<Triangle> {
    factor(kernel, ordering, jitter, (count, 0), watch).map(|own| own.0)
}

/// The derivatives of a factor's entries in the parameters of the kernel's signal.
pub struct FactorSlopes {
    pub parameters: Vec<usize>,
    /// For each column of the factor in turn, and in it for each parameter.
    values: Vec<f64>,
}

impl FactorSlopes {
    /// Those of the column that has this span of entries, in the parameter of this place among `parameters`.
    #[inline(always)]
    pub fn of(&self, span: &Range<usize>, place: usize) -> &[f64] {
        &self.values[span.start * self.parameters.len() + place * span.len()..][..span.len()]
    }
}

/// `approximate` for a kernel that `shares_parameters`, with the derivatives. The jitter is held fixed.
pub fn differentiate(
    kernel: &dyn Kernel,
    ordering: &Ordering,
    jitter: &[f64],
    count: usize,
    watch: &Watch,
) -> Outcome<(Triangle, FactorSlopes)> {
    let sample = kernel.differentiate(&Entries { members: &[[0; LANES]], pairs: &[], with_noise: false });
    let parameters = Vec::from_iter(sample.shared.iter().map(|own| own.0));
    let (factor, values) = factor(kernel, ordering, jitter, (count, parameters.len()), watch)?;
    Ok((factor, FactorSlopes { parameters, values }))
}

/// With the derivatives in this many `parameters`: none, or all that are shared.
fn factor(
    kernel: &dyn Kernel,
    ordering: &Ordering,
    jitter: &[f64],
    (count, parameters): (usize, usize),
    watch: &Watch,
) -> Outcome<(Triangle, Vec<f64>)> {
    let (n, is_valid) = (ordering.order.len(), kernel.is_semidefinite()?);
    let lengths = (0..n).scan(0, |end, k| Some(*end + k.min(count) + 1).inspect(|&next| *end = next));
    let starts: Vec<usize> = [0].into_iter().chain(lengths).collect();
    check_room((1.5 + parameters as f64) * starts[n] as f64)?;
    let (mut rows, mut values, mut slopes) =
        (vec![0; starts[n]], vec![0.0; starts[n]], vec![0.0; parameters * starts[n]]);
    let (mut tasks, mut rest) = (Vec::new(), (&mut rows[..], &mut values[..], &mut slopes[..]));
    for first in (0..n).step_by(RUN) {
        let length = starts[n.min(first + RUN)] - starts[first];
        let (rows, values, slopes) = (
            rest.0.split_at_mut(length),
            rest.1.split_at_mut(length),
            rest.2.split_at_mut(parameters * length),
        );
        tasks.push((first, rows.0.iter_mut().zip(values.0), slopes.0.iter_mut()));
        rest = (rows.1, values.1, slopes.1);
    }
    for_each(tasks, |(first, mut out, mut out_slopes)| {
        let mut triangle = Vec::new();
        for first in (first..n.min(first + RUN)).step_by(LANES) {
            let points: [usize; LANES] = std::array::from_fn(|lane| (first + lane).min(n - 1));
            let sets = points.map(|k| ordering.predecessors(k, count));
            // The point itself comes last. In a short set it also fills the gaps, which are then passed over.
            let size = sets[LANES - 1].len() + 1;
            let member = |i: usize, lane: usize| sets[lane].get(i).map_or(points[lane], |&j| j as usize);
            let members: Vec<Members> = (0..size)
                .map(|i| std::array::from_fn(|lane| ordering.order[member(i, lane)] as u32))
                .collect();
            triangle.resize(size * (size + 1) / 2, Lanes::ZERO);
            kernel.fill(&members, &mut triangle);
            let floors = (0..size).map(|i| {
                let diagonal = &mut triangle[i * (i + 3) / 2];
                *diagonal += lanes!(lane => jitter[member(i, lane)]);
                lanes!(lane => match i < sets[lane].len() || i + 1 == size {
                    true => (pivot::floor(size) + kernel.rounding()) * diagonal[lane].max(1e-290),
                    false => f64::INFINITY,
                })
            });
            let (floors, variance) = (Vec::from_iter(floors), triangle[size * (size + 1) / 2 - 1]);
            let (scales, left) = vectorised!(cholesky(&mut triangle, &floors));
            let (factor, mut column) =
                (Factor { triangle: &triangle, scales: &scales }, vec![Lanes::ZERO; size]);
            column[size - 1] = 1.0.into();
            vectorised!(factor.solve_transposed(&mut column));
            let slopes =
                if parameters > 0 { factor.differentiate(kernel, &members, &column) } else { Vec::new() };
            for lane in 0..LANES.min(n - first) {
                if !is_valid && left[lane] < -INDEFINITE * variance[lane] {
                    return Err(Failure::NotPositive { at: ordering.order[points[lane]] });
                }
                let mut entries: Vec<(u32, usize)> = sets[lane].iter().copied().zip(0..).collect();
                entries.sort_unstable_by_key(|entry| entry.0);
                entries.push((points[lane] as u32, size - 1));
                entries
                    .iter()
                    .zip(&mut out)
                    .for_each(|(entry, (row, value))| (*row, *value) = (entry.0, column[entry.1][lane]));
                for slopes in &slopes {
                    entries
                        .iter()
                        .zip(&mut out_slopes)
                        .for_each(|(entry, slope)| *slope = slopes[entry.1][lane]);
                }
            }
            watch.check()?;
        }
        Ok(())
    })?;
    Ok((Triangle(Sparse { starts, rows, values }), slopes))
}
