//! Vecchia's approximation (J. R. Stat. Soc. B 50, 1988): each point is conditioned on a few near predecessors.
//! O(N m^3), with sixteen points in the lanes or, where m is large, in groups that share one dense factor.

use super::batched::{cholesky, Factor};
use super::neighbours::Ordering;
use super::shared::Group;
use super::triangle::Triangle;
use crate::failure::{check_room, Failure, Outcome};
use crate::model::{blocks, Entries, Kernel, Members};
use crate::numeric::lanes::{Lanes, LANES};
use crate::numeric::parallel::{for_each, map};
use crate::numeric::sparse::Sparse;
use crate::numeric::{dense, pivot};
use crate::watch::Watch;
use crate::{lanes, vectorised};
use faer::Mat;
use std::iter::Zip;
use std::ops::Range;
use std::slice::IterMut;

/// The points in one task.
const RUN: usize = 16 * LANES;
/// With more neighbours than this, sharing them saves more in the factors than the longer columns cost in the draws.
const MOST_ALONE: usize = 60;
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
    let n = ordering.order.len();
    let runs = Vec::from_iter((0..n).step_by(RUN).map(|first| first..n.min(first + RUN)));
    let is_shared = count > MOST_ALONE && ordering.is_unrestricted();
    let groups =
        map(runs.iter().filter(|_| is_shared), |run| Group::all(ordering, run.clone(), count, watch))?;
    let lengths: Vec<usize> = match is_shared {
        true => groups.iter().flatten().flat_map(Group::lengths).collect(),
        false => (0..n).map(|k| k.min(count) + 1).collect(),
    };
    let ends = lengths.iter().scan(0, |end, length| Some(*end + length).inspect(|&next| *end = next));
    let starts: Vec<usize> = [0].into_iter().chain(ends).collect();
    check_room((1.5 + parameters as f64) * starts[n] as f64)?;
    let (mut rows, mut values, mut slopes) =
        (vec![0; starts[n]], vec![0.0; starts[n]], vec![0.0; parameters * starts[n]]);
    let (mut tasks, mut rest) = (Vec::new(), (&mut rows[..], &mut values[..], &mut slopes[..]));
    for (number, run) in runs.into_iter().enumerate() {
        let length = starts[run.end] - starts[run.start];
        let (rows, values, slopes) = (
            rest.0.split_at_mut(length),
            rest.1.split_at_mut(length),
            rest.2.split_at_mut(parameters * length),
        );
        let columns = Columns { entries: rows.0.iter_mut().zip(values.0), slopes: slopes.0.iter_mut() };
        tasks.push((run, groups.get(number), columns));
        rest = (rows.1, values.1, slopes.1);
    }
    let regressions =
        Regressions { kernel, ordering, jitter, parameters, is_valid: kernel.is_semidefinite()? };
    for_each(tasks, |(run, groups, mut columns)| {
        let mut triangle = Vec::new();
        let mut alone = |points: Range<usize>, set: &dyn Fn(usize) -> Vec<u32>, columns: &mut Columns| {
            regressions.in_lanes(points, set, &mut triangle, columns).and_then(|()| watch.check())
        };
        let Some(groups) = groups else {
            let nearest = |k: usize| ordering.predecessors(k, count);
            return run
                .clone()
                .step_by(LANES)
                .try_for_each(|k| alone(k..run.end.min(k + LANES), &nearest, &mut columns));
        };
        groups.iter().try_for_each(|group| match regressions.together(group, &mut columns, watch)? {
            true => Ok(()),
            false => alone(group.points.clone(), &|k| group.set(k).collect(), &mut columns),
        })
    })?;
    Ok((Triangle(Sparse { starts, rows, values }), slopes))
}

/// Where the next columns of the factor go.
struct Columns<'a> {
    entries: Zip<IterMut<'a, u32>, IterMut<'a, f64>>,
    slopes: IterMut<'a, f64>,
}

impl Columns<'_> {
    /// `entries` has each row, and the place by which `value` knows it. That is given no parameter for the entry itself.
    fn push(
        &mut self,
        entries: &[(u32, usize)],
        parameters: usize,
        value: impl Fn(Option<usize>, usize) -> f64,
    ) {
        for (entry, (row, out)) in entries.iter().zip(&mut self.entries) {
            (*row, *out) = (entry.0, value(None, entry.1));
        }
        for parameter in 0..parameters {
            entries
                .iter()
                .zip(&mut self.slopes)
                .for_each(|(entry, out)| *out = value(Some(parameter), entry.1));
        }
    }
}

/// Finds the factor's columns, each of which is a point's regression on its predecessors.
struct Regressions<'a> {
    kernel: &'a dyn Kernel,
    ordering: &'a Ordering,
    jitter: &'a [f64],
    parameters: usize,
    is_valid: bool,
}

impl Regressions<'_> {
    /// The share of a variance below which what is left of it in a set of this size is rounding.
    fn floor(&self, size: usize) -> f64 {
        pivot::floor(size) + self.kernel.rounding()
    }

    /// Up to sixteen points, each with its own set. No set may be longer than the last point's.
    fn in_lanes(
        &self,
        run: Range<usize>,
        set: &dyn Fn(usize) -> Vec<u32>,
        triangle: &mut Vec<Lanes>,
        columns: &mut Columns,
    ) -> Outcome<()> {
        let Self { kernel, ordering, jitter, parameters, is_valid } = *self;
        let points: [usize; LANES] = std::array::from_fn(|lane| (run.start + lane).min(run.end - 1));
        let sets = points.map(set);
        // The point itself comes last. In a short set it also fills the gaps, which are then passed over.
        let size = sets[LANES - 1].len() + 1;
        let member = |i: usize, lane: usize| sets[lane].get(i).map_or(points[lane], |&j| j as usize);
        let members: Vec<Members> =
            (0..size).map(|i| std::array::from_fn(|lane| ordering.order[member(i, lane)] as u32)).collect();
        triangle.resize(size * (size + 1) / 2, Lanes::ZERO);
        kernel.fill(&members, triangle);
        let floors = (0..size).map(|i| {
            let diagonal = &mut triangle[i * (i + 3) / 2];
            *diagonal += lanes!(lane => jitter[member(i, lane)]);
            let floor = diagonal.max(1e-290) * self.floor(size);
            lanes!(lane => if i < sets[lane].len() || i + 1 == size { floor[lane] } else { f64::INFINITY })
        });
        let (floors, variance) = (Vec::from_iter(floors), triangle[size * (size + 1) / 2 - 1]);
        let (scales, left) = vectorised!(cholesky(triangle, &floors));
        let (factor, mut column) = (Factor { triangle, scales: &scales }, vec![Lanes::ZERO; size]);
        column[size - 1] = 1.0.into();
        vectorised!(factor.solve_transposed(&mut column));
        let slopes =
            if parameters > 0 { factor.differentiate(kernel, &members, &column) } else { Vec::new() };
        for lane in 0..run.len() {
            if !is_valid && left[lane] < -INDEFINITE * variance[lane] {
                return Err(Failure::NotPositive { at: ordering.order[points[lane]] });
            }
            let mut entries: Vec<(u32, usize)> = sets[lane].iter().copied().zip(0..).collect();
            entries.sort_unstable_by_key(|entry| entry.0);
            entries.push((points[lane] as u32, size - 1));
            columns.push(&entries, parameters, |parameter, i| {
                parameter.map_or(&column, |own| &slopes[own])[i][lane]
            });
        }
        Ok(())
    }

    /// A group's columns from one Cholesky factor L: they are the last columns of the inverse of L'. The derivatives are
    /// as in `Factor::differentiate`. It does nothing and gives `false` if a pivot is lost in rounding.
    fn together(&self, group: &Group, columns: &mut Columns, watch: &Watch) -> Outcome<bool> {
        let entries = Vec::from_iter(group.set(group.points.end).zip(0..));
        let indices = Vec::from_iter(entries.iter().map(|entry| self.ordering.order[entry.0 as usize]));
        let (size, first) = (indices.len(), indices.len() - group.points.len());
        let mut covariance = blocks::signal(self.kernel, &indices, watch)?;
        entries.iter().for_each(|&(k, i)| covariance[(i, i)] += self.jitter[k as usize]);
        let floors = Vec::from_iter((0..size).map(|i| self.floor(size) * covariance[(i, i)].max(1e-290)));
        let factor = match dense::cholesky(covariance, watch) {
            Ok(factor) if (0..size).all(|i| factor[(i, i)].powi(2) > floors[i]) => factor,
            Ok(_) | Err(Failure::NotPositive { .. }) => return Ok(false),
            Err(failure) => return Err(failure),
        };
        let mut values = Mat::from_fn(size, size - first, |i, j| f64::from(i == first + j));
        dense::solve_transposed(factor.as_ref(), values.as_mut(), watch)?;
        let mut slopes = blocks::slopes(self.kernel, &indices, self.parameters, watch)?;
        for slope in &mut slopes {
            dense::mirror(slope.as_mut(), watch)?;
            *slope = dense::product(slope.as_ref(), values.as_ref(), watch)?;
            dense::solve_lower(factor.as_ref(), slope.as_mut(), watch)?;
            for j in 0..slope.ncols() {
                let (above, below) = slope.col_as_slice_mut(j).split_at_mut(first + j + 1);
                above[first + j] *= 0.5;
                above.iter_mut().for_each(|x| *x = -*x);
                below.fill(0.0);
            }
            dense::solve_transposed(factor.as_ref(), slope.as_mut(), watch)?;
        }
        for j in 0..size - first {
            let value =
                |parameter: Option<usize>, i: usize| parameter.map_or(&values, |own| &slopes[own])[(i, j)];
            columns.push(&entries[..=first + j], self.parameters, value);
        }
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::incomplete::Incomplete;
    use crate::model::{build, Spec};
    use crate::numeric::random::Random;
    use faer::linalg::solvers::DenseSolveCore;

    /// With every predecessor, the incomplete factor is complete too.
    #[test]
    fn shared_columns_are_regressions_on_their_rows_with_the_right_derivatives() {
        let (n, watch, mut random) = (300, &Watch::default(), Random::new(1, 0));
        let sites = Vec::from_iter((0..2 * n).map(|_| random.uniform()));
        let (ranges, size, jitter) = ([[0.2], [0.2 + 1e-7]], [n as f64], vec![1e-3; n]);
        let [kernel, moved] = ranges.each_ref().map(|range| {
            let numbers: Vec<(&str, &[f64])> = vec![
                ("n", &size),
                ("locations", &sites),
                ("range", range),
                ("smoothness", &[1.5]),
                ("variance", &[1.0]),
                ("nugget", &[0.0]),
            ];
            build(&Spec { kind: "kernel", numbers, ..Spec::default() }).unwrap()
        });
        let ordering =
            &Ordering::coarse_to_fine(&kernel.sites().unwrap().axes, &Vec::from_iter(0..n), |_| 0, watch)
                .unwrap();
        let entry = |i: usize, j: usize| {
            kernel.signal(ordering.order[i], ordering.order[j]) + 1e-3 * f64::from(i == j)
        };
        let (factor, slopes) = differentiate(kernel.as_ref(), ordering, &jitter, 80, watch).unwrap();
        let later = approximate(moved.as_ref(), ordering, &jitter, 80, watch).unwrap();
        for k in 0..n {
            let (rows, span) = (factor.0.entries(k).0, factor.0.span(k));
            assert!(ordering.predecessors(k, 48).iter().all(|j| rows.contains(j)) && rows.len() <= 117);
            for &i in rows {
                let product: f64 = factor.0.column(k).map(|(j, value)| entry(i as usize, j) * value).sum();
                assert!((product - f64::from(i as usize == k) / factor.diagonal(k)).abs() < 1e-10);
            }
            for (place, slope) in span.clone().zip(slopes.of(&span, 0)) {
                assert!(
                    ((later.0.values[place] - factor.0.values[place]) / 1e-7 - slope).abs()
                        < 1e-3 * (1.0 + slope.abs())
                );
            }
        }
        let whole =
            Incomplete::new(approximate(kernel.as_ref(), ordering, &jitter, n - 1, watch).unwrap()).unwrap();
        let solved = whole.with_diagonal(&vec![2.0; n], watch).unwrap().solve(vec![1.0; n]);
        let precision =
            Mat::from_fn(n, n, entry).partial_piv_lu().inverse() + Mat::<f64>::identity(n, n) * 2.0;
        assert!(dense::times(precision.as_ref(), &solved).iter().all(|x| (x - 1.0).abs() < 1e-7));
    }
}
