//! Measures Vecchia's approximation against the kernel itself, so that dependence beyond every rung's neighbours shows.
//!
//! Let U be Vecchia's factor and K the kernel. The innovations z = U'x are independent under the approximation, but
//! their true covariance is I + E = U'KU. Given the data and the stand-ins, let them have the mean m and the covariance
//! I - B. Putting the kernel in the approximation's place then adds to the log of the Gaussian integral
//!
//! ```text
//! (m'E (I + BE)^-1 m - log det(I + BE)) / 2  =  (m'Em - tr BE) / 2  +  (tr BEBE / 4 - m'EBEm / 2)  +  ...
//! ```
//!
//! The two orders on the right follow from one product of E with a batch of vectors: m, and 31 draws whose covariance is
//! B. Where they are large, further products give the rest by Lanczos quadrature. A large map can afford only one
//! product, and only at a sample of E's rows, though each of those is computed in full.

use super::proposal::{Batch, BATCH};
use crate::failure::{check_room, Outcome};
use crate::gaussian::map::field::{Field, Fit};
use crate::linalg::probes::{combine, distribute};
use crate::linalg::triangle::Triangle;
use crate::model::{Kernel, Members};
use crate::numeric::lanes::{flat, flat_mut, Lanes, LANES};
use crate::numeric::parallel;
use crate::numeric::random::Random;
use crate::numeric::sparse::Sparse;
use crate::vectorised;
use crate::watch::Watch;
use std::ops::Range;

/// The kernel's entries that all products with E may compute together: a second or two of work. Up to 16,384
/// nodes that allows one product in full.
const ENTRIES: usize = 1 << 28;
/// The fewest rows of E that are sampled, even if they need more than `ENTRIES`.
const FEWEST_ROWS: usize = 32;
/// One call of the kernel gives this many rows, and `LANES` times as many columns.
const BLOCK: usize = 24;
/// Steps of conjugate gradients. The incomplete factor is so near that each gains about a digit.
const ITERATIONS: usize = 5;
/// The standard deviations in a normal 99% interval.
const NORMAL_99: f64 = 2.58;
/// Further products with E are made only if the orders past the second may add more than this to log P.
const WORTH_MORE: f64 = 0.25;
/// The products stop when one changes the result by under this share of the Kullback-Leibler divergence.
const SETTLED: f64 = 0.05;
/// The most products with E, the first included.
const MOST_PRODUCTS: usize = 40;
/// The change is measured with fixed stand-ins in place of the intervals. To allow for that, the bound adds
/// this share of the measured change or of the Kullback-Leibler divergence, whichever is larger. Calibrated
/// on the kinds `map-spherical` and `map-sum` in `bench/calibration/matrices.R`.
const MARGIN: f64 = 0.4;

/// Bounds on what the approximation does to log P, and to each hidden node's mean and variance.
pub struct Bias {
    pub log_probability: f64,
    pub nodes: Vec<[f64; 2]>,
}

/// `None` where the neighbours' own changes show the bias: for a precision, and for a kernel that `screens`.
pub fn measure(field: &Field, fit: &Fit, watch: &Watch) -> Outcome<Option<Bias>> {
    let Some(nodes) = field.layout.kernel().filter(|nodes| !nodes.0.screens()) else { return Ok(None) };
    let (whole, pinned) = (&field.whole().0, field.layout.pinned.len());
    check_room((8 * BATCH * whole.size()) as f64)?;
    let (preconditioner, precisions) = field.factor_given(&fit.stand_ins, watch)?;
    let posterior = Posterior { prior: &field.prior.factor, precisions, preconditioner, watch };
    // The nodes after these are only predicted, and B is zero there.
    let with_data = pinned + posterior.precisions.iter().rposition(|&t| t > 0.0).map_or(0, |last| last + 1);

    // The draws are the same at every call, so that the result is smooth in the problem.
    let mut random = Random::new(0, 0);
    let mut probes = normals(whole.size(), &mut random);
    let noise = normals(whole.size() - pinned, &mut random);
    posterior.explain(&mut probes[pinned..], Some(&noise))?;
    let means =
        Vec::from_iter(field.layout.pinned.iter().map(|node| node.1).chain(fit.means.iter().copied()));
    probes.iter_mut().zip(whole.gather(&means)).for_each(|(probe, mean)| probe[0][0] = mean);
    probes[with_data..].fill(Batch::default());

    let strata = strata(whole, with_data);
    let sample = Vec::from_iter(strata.iter().map(|stratum| (stratum.start + stratum.end) / 2));
    let times_misfit =
        |vectors: &[Batch]| rows_of_misfit(nodes, whole, &vectors[..with_data], &sample, watch);
    let times_explained =
        |mut vectors: Vec<Batch>| posterior.explain(&mut vectors[pinned..], None).map(|left| (vectors, left));

    // A sampled row stands for its stratum. In the sums of squares below, random signs keep its copies apart.
    let (mut first_order, mut sampling_variance, mut misfits) = (Batch::default(), 0.0, Vec::new());
    for ((stratum, &k), row) in strata.iter().zip(&sample).zip(times_misfit(&probes)?) {
        let (terms, count) = ([0, 1].map(|i| probes[k][i] * row[i]), stratum.len() as f64);
        first_order = plus(first_order, [count.into(); 2], terms);
        sampling_variance += count * (count - 1.0) * half_difference(terms).powi(2);
        misfits.extend(stratum.clone().map(|j| {
            if j == k || random.bits() % 2 == 0 {
                row
            } else {
                row.map(|x| -x)
            }
        }));
    }
    let (explained, shifts) = times_explained(misfits.clone())?;
    let mut lanczos = Lanczos::new(misfits, explained);

    // For each vector, its terms past the first order. Half of the draws' mean is the Kullback-Leibler divergence, which
    // is the size of the change for data from the model.
    let mut higher = lanczos.quadrature();
    let size = |higher: Batch| 0.5 * split(higher).1;
    let change = |higher: Batch| plus(first_order, [(-1.0).into(); 2], higher);
    // Until a second product shows the third order, it is allowed the share that it has at eigenvalues near 1 / 2.
    let mut doubt = 0.125 * (split(higher).0 + 2.0 * split(higher).1);
    let affordable = if doubt > WORTH_MORE { ENTRIES / (whole.size() * with_data) } else { 0 };
    for products in 2..=affordable.min(MOST_PRODUCTS) {
        lanczos.step(times_misfit, |vectors| Ok(times_explained(vectors)?.0))?;
        let last = std::mem::replace(&mut higher, lanczos.quadrature());
        let (at_mean, in_draws) = split([0, 1].map(|i| (higher[i] - last[i]).abs()));
        doubt = at_mean + in_draws;
        if products > 2 && doubt < SETTLED * size(higher) {
            break;
        }
    }
    let (at_mean, in_draws) = split(change(higher));
    let (second_order, measured) = (half_difference(higher).abs(), 0.5 * (at_mean - in_draws).abs());
    let (value, variance) = if strata.len() == whole.size() {
        let squares = change(higher).map(|x| (x - in_draws) * (x - in_draws));
        (measured, 0.25 * split(squares).1 / (BATCH - 2) as f64)
    } else {
        // A sample resolves the first order only where its terms add up. What they leave by chance has a variance of
        // tr BEBE / 2, or m'EBEm / 2 for rougher data.
        let resolved = measured - NORMAL_99 * sampling_variance.sqrt();
        (second_order.max(resolved), split(higher).1.max(0.5 * split(higher).0))
    };
    let log_probability = value + doubt + MARGIN * size(higher).max(value) + NORMAL_99 * variance.sqrt();

    // A node's own shift can be small by chance, so the draws' typical one counts too. A law that moves by some share of
    // its sd meets its bounds differently, which can change its variance by as large a share.
    let node = |(shift, variance): (&Batch, &f64)| {
        let (at_mean, in_draws) = split(shift.map(|x| x * x));
        [1.0, *variance].map(|unit| ((at_mean + in_draws) * unit).sqrt())
    };
    Ok(Some(Bias { log_probability, nodes: shifts.iter().zip(&fit.variances).map(node).collect() }))
}

fn normals(count: usize, random: &mut Random) -> Vec<Batch> {
    let mut values = vec![Batch::default(); count];
    random.fill_normal(flat_mut(values.as_flattened_mut()));
    values
}

/// A batch's first number, which belongs to m, and the mean of the others.
fn split(mut batch: Batch) -> (f64, f64) {
    let first = std::mem::take(&mut batch[0][0]);
    (first, (batch[0] + batch[1]).sum() / (BATCH - 1) as f64)
}

fn half_difference(batch: Batch) -> f64 {
    let (at_mean, in_draws) = split(batch);
    0.5 * (at_mean - in_draws)
}

/// Lanczos's recursion for the symmetric matrix M = B^1/2 E B^1/2, from the batch y = B^1/2 E w. A vector B^1/2 p is held
/// as p and B p, so that no root is needed.
struct Lanczos {
    /// The latest vector, with B times it and its squared length, and the unit vector before it.
    latest: (Vec<Batch>, Vec<Batch>, Batch),
    before: Vec<Batch>,
    /// For each step: the squared length of its vector, and its entry on the diagonal of the tridiagonal matrix.
    steps: Vec<[Batch; 2]>,
}

impl Lanczos {
    fn new(vectors: Vec<Batch>, explained: Vec<Batch>) -> Self {
        let (square, before) =
            (dot(&vectors, &explained).map(Lanes::abs), vec![Batch::default(); vectors.len()]);
        Self { latest: (vectors, explained, square), before, steps: Vec::new() }
    }

    fn step(
        &mut self,
        times_misfit: impl Fn(&[Batch]) -> Outcome<Vec<Batch>>,
        times_explained: impl Fn(Vec<Batch>) -> Outcome<Vec<Batch>>,
    ) -> Outcome<()> {
        let (mut unit, mut explained, square) = std::mem::take(&mut self.latest);
        let length = square.map(|x| x.max(f64::MIN_POSITIVE).sqrt());
        unit.iter_mut().chain(&mut explained).for_each(|x| *x = [0, 1].map(|i| x[i] / length[i]));
        let mut next = times_misfit(&explained)?;
        let diagonal = dot(&explained, &next);
        for ((next, unit), before) in next.iter_mut().zip(&unit).zip(&self.before) {
            *next = plus(plus(*next, diagonal.map(|x| -x), *unit), length.map(|x| -x), *before);
        }
        self.steps.push([square, diagonal]);
        (self.latest, self.before) = (Self::new(next.clone(), times_explained(next)?).latest, unit);
        Ok(())
    }

    /// Gauss's rule for y'(I + M)^-1 y in the batch's first place, and for y'(M - log(I + M)) M^-2 y in the others. The
    /// second is the integral of t y'(I + t M)^-1 y over t from 0 to 1, here by the trapezoid rule in the logit of t.
    fn quadrature(&self) -> Batch {
        let start = [[self.latest.2, Batch::default()]];
        let steps = if self.steps.is_empty() { &start[..] } else { &self.steps };
        let resolvent = |t: f64, i: usize| {
            steps.iter().rfold(Lanes::ZERO, |rest, [square, diagonal]| {
                square[i] / (diagonal[i].fma(t, 1.0) - rest * (t * t)).max(f64::EPSILON)
            })
        };
        let nodes = (-20..=20).map(|logit| (1.0 + f64::from(-logit).exp()).recip());
        let mut sums = [0, 1]
            .map(|i| nodes.clone().fold(Lanes::ZERO, |sum, t| resolvent(t, i).fma(t * t * (1.0 - t), sum)));
        sums[0][0] = resolvent(1.0, 0)[0];
        sums
    }
}

/// Cuts the nodes into runs, each of which gets one row of E. A row needs the kernel's rows at all the node's neighbours,
/// in this many `columns`. The runs lengthen along the order, since the coarse nodes are few and unlike the rest.
fn strata(factor: &Sparse, columns: usize) -> Vec<Range<usize>> {
    let (n, affordable) = (factor.size(), ENTRIES / columns.max(1));
    if n <= affordable {
        return (0..n).map(|k| k..k + 1).collect();
    }
    let count = (affordable / factor.span(n - 1).len()).max(FEWEST_ROWS);
    let edge = |i: usize| (n as f64 * (i as f64 / count as f64).powi(2)).round() as usize;
    (0..count).map(|i| edge(i)..edge(i + 1)).filter(|run| !run.is_empty()).collect()
}

/// The rows `sample` of E times the `probes`, which are zero past their end. The nodes are these coordinates of the
/// kernel, with this jitter on their variances.
fn rows_of_misfit(
    (kernel, coordinates, jitter): (&dyn Kernel, &[usize], &[f64]),
    factor: &Sparse,
    probes: &[Batch],
    sample: &[usize],
    watch: &Watch,
) -> Outcome<Vec<Batch>> {
    let pulls = scatter(factor, probes);
    let mut needed = Vec::from_iter(sample.iter().flat_map(|&k| factor.entries(k).0).map(|&j| j as usize));
    needed.sort_unstable();
    needed.dedup();
    let products = parallel::map(needed.chunks(BLOCK), |rows| {
        let rows = Vec::from_iter(rows.iter().map(|&j| coordinates[j]));
        signal_times(kernel, &rows, &coordinates[..pulls.len()], &pulls, watch)
    })?;
    let mut images = vec![Batch::default(); factor.size()];
    for (&j, product) in needed.iter().zip(products.into_iter().flatten()) {
        images[j] = pulls.get(j).map_or(product, |&pull| plus(product, [jitter[j].into(); 2], pull));
    }
    let row = |&k: &usize| {
        let image = combine(factor.entries(k), &images);
        probes.get(k).map_or(image, |probe| [image[0] - probe[0], image[1] - probe[1]])
    };
    Ok(sample.iter().map(row).collect())
}

/// A block of the kernel's signal, times the `vectors`.
fn signal_times(
    kernel: &dyn Kernel,
    rows: &[usize],
    columns: &[usize],
    vectors: &[Batch],
    watch: &Watch,
) -> Outcome<Vec<Batch>> {
    let (mut products, mut triangle) = (vec![Batch::default(); rows.len()], Vec::new());
    let places = Vec::from_iter(0..(BLOCK * LANES) as u32);
    for (columns, vectors) in columns.chunks(BLOCK * LANES).zip(vectors.chunks(BLOCK * LANES)) {
        // A kernel fills triangles. With the columns first, the block is the triangle's lower left corner.
        let in_lanes = |run: &[usize]| std::array::from_fn(|lane| run[lane.min(run.len() - 1)] as u32);
        let members: Vec<Members> = columns.chunks(LANES).chain(rows.chunks(1)).map(in_lanes).collect();
        triangle.resize(members.len() * (members.len() + 1) / 2, Lanes::ZERO);
        kernel.fill(&members, &mut triangle);
        vectorised!({
            for (product, i) in products.iter_mut().zip(members.len() - rows.len()..) {
                let entries = &flat(&triangle[i * (i + 1) / 2..])[..columns.len()];
                let [a, b] = combine((&places, entries), vectors);
                *product = [product[0] + a, product[1] + b];
            }
        });
        watch.check()?;
    }
    Ok(products)
}

/// The hidden nodes given the data. Their precision is the `prior`'s square plus the diagonal `precisions`.
struct Posterior<'a> {
    prior: &'a Triangle,
    precisions: Vec<f64>,
    preconditioner: Triangle,
    watch: &'a Watch,
}

impl Posterior<'_> {
    /// Replaces innovations z by their mean given data that see them with this standard `noise`, which without noise is
    /// B z. Returns what that leaves unexplained, on the scale of the nodes.
    fn explain(&self, innovations: &mut [Batch], noise: Option<&[Batch]>) -> Outcome<Vec<Batch>> {
        let mut right = scatter(&self.prior.0, innovations);
        for ((right, noise), precision) in right.iter_mut().zip(noise.unwrap_or(&[])).zip(&self.precisions) {
            *right = plus(*right, [precision.sqrt().into(); 2], *noise);
        }
        let left = vectorised!(self.solve(right))?;
        for (k, z) in innovations.iter_mut().enumerate() {
            *z = plus(*z, [(-1.0).into(); 2], combine(self.prior.0.entries(k), &left));
        }
        Ok(left)
    }

    /// Conjugate gradients, for each number of the batch by itself.
    #[inline(always)]
    fn solve(&self, mut residual: Vec<Batch>) -> Outcome<Vec<Batch>> {
        let (n, factor) = (residual.len(), &self.preconditioner);
        let (mut x, mut direction, mut last) =
            (vec![Batch::default(); n], vec![Batch::default(); n], [1.0.into(); 2]);
        let ratio = |a: Batch, b: Batch| [0, 1].map(|i| a[i] * b[i].max(f64::MIN_POSITIVE).recip());
        for _ in 0..ITERATIONS {
            let mut solved = residual.clone();
            for k in (0..n).rev() {
                solved[k] = solved[k].map(|x| x / factor.diagonal(k));
                distribute(factor.parents(k), solved[k].map(|x| -x), &mut solved);
            }
            for k in 0..n {
                let known = combine(factor.parents(k), &solved);
                solved[k] = [0, 1].map(|i| (solved[k][i] - known[i]) / factor.diagonal(k));
            }
            let energy = dot(&residual, &solved);
            let kept = ratio(energy, last);
            direction.iter_mut().zip(solved).for_each(|(d, solved)| *d = plus(solved, kept, *d));
            let mut image =
                Vec::from_iter(direction.iter().zip(&self.precisions).map(|(d, &t)| d.map(|x| x * t)));
            for k in 0..n {
                distribute(self.prior.0.entries(k), combine(self.prior.0.entries(k), &direction), &mut image);
            }
            let length = ratio(energy, dot(&direction, &image));
            for k in 0..n {
                x[k] = plus(x[k], length, direction[k]);
                residual[k] = plus(residual[k], length.map(|x| -x), image[k]);
            }
            last = energy;
            self.watch.check()?;
        }
        Ok(x)
    }
}

/// The first columns of an upper triangle, times the `vectors`.
fn scatter(factor: &Sparse, vectors: &[Batch]) -> Vec<Batch> {
    let mut product = vec![Batch::default(); vectors.len()];
    vectorised!({
        for (k, vector) in vectors.iter().enumerate() {
            distribute(factor.entries(k), *vector, &mut product);
        }
    });
    product
}

/// `x + factor y`.
#[inline(always)]
fn plus(x: Batch, factor: Batch, y: Batch) -> Batch {
    [y[0].fma(factor[0], x[0]), y[1].fma(factor[1], x[1])]
}

#[inline(always)]
fn dot(x: &[Batch], y: &[Batch]) -> Batch {
    x.iter().zip(y).fold(Batch::default(), |sum, (x, y)| plus(sum, *x, *y))
}
