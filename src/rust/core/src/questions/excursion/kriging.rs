//! The law of the sites given all the data as exact values: a centre that is linear in the censored ones, and an
//! independent Gaussian residual.

use crate::failure::{check_room, Outcome};
use crate::interval::Interval;
use crate::linalg::neighbours::Ordering;
use crate::linalg::probes::{combine, distribute};
use crate::linalg::simulator::{Simulator, JITTER, LARGEST_DENSE};
use crate::linalg::vecchia;
use crate::model::{Kernel, Matrix, Role};
use crate::numeric::dense::{self, Pivoted};
use crate::numeric::lanes::{Lanes, LANES};
use crate::numeric::pivot;
use crate::numeric::sparse::{places, Sparse};
use crate::structure::factored::SparseFactor;
use crate::vectorised;
use crate::watch::Watch;
use faer::Mat;

pub const BLOCKS: usize = 4;
/// The draws that move together.
pub const GROUP: usize = BLOCKS * LANES;
pub type Group = [Lanes; BLOCKS];

/// Kriging on a map uses all the data while the sites times the data are at most the first number, and that times the
/// data again at most the second.
const GLOBAL: (f64, f64) = (5e7, 6e10);

/// What is known, and where to predict.
#[derive(Clone, Copy)]
pub struct Design<'a> {
    /// A covariance, or a sparse precision.
    pub matrix: &'a Matrix<'a>,
    pub role: Role,
    pub intervals: &'a [Interval],
    /// The coordinates that are not free, and how many of the first are censored. The rest are observed.
    pub data: &'a [usize],
    pub censored: usize,
    /// Free coordinates.
    pub sites: &'a [usize],
}

enum Form {
    /// Column s holds site s's weights on the censored values. If all data were used, also its covariances with the
    /// whitened data.
    Weights { weights: Sparse, explained: Option<Mat<f64>> },
    /// The precision of the free coordinates, each censored value's entries in it, and the sites' nodes.
    Precision { free: SparseFactor, coupling: Sparse, nodes: Vec<usize> },
}

pub struct Kriging<'a> {
    design: Design<'a>,
    neighbours: usize,
    form: Form,
    /// The centres with the censored values at zero, and the residuals' sds.
    pub means: Vec<f64>,
    pub sds: Vec<f64>,
}

impl<'a> Kriging<'a> {
    pub fn new(design: Design<'a>, neighbours: usize, watch: &Watch) -> Outcome<Self> {
        let (data, entries) = (design.data.len() as f64, (design.sites.len() * design.data.len()) as f64);
        let is_large = entries > GLOBAL.0 || (entries + data * data) * data > GLOBAL.1;
        let (form, means, variances) =
            match design.matrix.kernel().filter(|_| is_large && design.matrix.has_sites()) {
                _ if design.role == Role::Precision => design.by_precision(watch)?,
                Some(kernel) => design.by_neighbours(kernel, neighbours, watch)?,
                None => design.by_all_data(watch)?,
            };
        Ok(Self { design, neighbours, form, means, sds: variances.into_iter().map(f64::sqrt).collect() })
    }

    pub fn is_local(&self) -> bool {
        matches!(self.form, Form::Weights { explained: None, .. })
    }

    /// Roughly, the nanoseconds that one draw of all centres takes.
    pub fn cost(&self) -> f64 {
        match &self.form {
            Form::Weights { weights, .. } => 0.12 * weights.rows.len() as f64,
            Form::Precision { free, .. } => 0.3 * free.factor.0.rows.len() as f64,
        }
    }

    /// What draws of the censored values add to the centres of the sites `chosen`.
    pub fn shifts(&self, censored: &[Group], chosen: &[usize]) -> Vec<Group> {
        let mut shifts = vec![Group::default(); chosen.len()];
        vectorised!(match &self.form {
            Form::Weights { weights, .. } => {
                for (shift, &s) in shifts.iter_mut().zip(chosen) {
                    *shift = combine(weights.entries(s), censored);
                }
            }
            Form::Precision { free: SparseFactor { factor, .. }, coupling, nodes } => {
                let mut x = vec![Group::default(); factor.size()];
                for (c, &values) in censored.iter().enumerate() {
                    distribute(coupling.entries(c), values, &mut x);
                }
                for k in (0..factor.size()).rev() {
                    let solved = times(x[k], -factor.diagonal(k).recip());
                    x[k] = solved;
                    distribute(factor.parents(k), solved, &mut x);
                }
                for k in 0..factor.size() {
                    let sums = combine(factor.parents(k), &x);
                    for b in 0..BLOCKS {
                        x[k][b] = (x[k][b] - sums[b]) * factor.diagonal(k).recip();
                    }
                }
                for (shift, &s) in shifts.iter_mut().zip(chosen) {
                    *shift = x[nodes[s]];
                }
            }
        });
        shifts
    }

    /// The residuals of the sites `chosen`, and whether their law is approximate.
    pub fn residuals(&self, chosen: &[usize], watch: &Watch) -> Outcome<(Simulator<'_>, bool)> {
        let Design { matrix, data, sites, .. } = self.design;
        let explained = match &self.form {
            Form::Precision { free, nodes, .. } => {
                return Ok((
                    Simulator::of_precision(&free.factor, chosen.iter().map(|&s| nodes[s]).collect()),
                    false,
                ))
            }
            Form::Weights { explained, .. } => explained,
        };
        let indices: Vec<usize> = chosen.iter().map(|&s| sites[s]).collect();
        if let Some(kernel) = matrix.kernel().filter(|_| !chosen.is_empty()) {
            if let Some(simulator) = Simulator::of_factors(kernel, &indices).filter(|_| data.is_empty()) {
                return Ok((simulator, false));
            }
            if explained.is_none() || chosen.len() > LARGEST_DENSE {
                if let Some(simulator) = Simulator::of_map(kernel, [data, &indices], self.neighbours, watch)?
                {
                    return Ok((simulator, true));
                }
            }
        }
        let mut covariance = matrix.block(&indices, &indices, watch)?;
        let variances: Vec<f64> = indices.iter().map(|&k| matrix.entry(k, k)).collect();
        if let Some(explained) = explained {
            let own = Mat::from_fn(explained.nrows(), chosen.len(), |i, j| explained[(i, chosen[j])]);
            dense::add_gram(covariance.as_mut(), -1.0, own.as_ref(), watch)?;
        }
        Ok((Simulator::of_covariance(covariance, &variances, watch)?, false))
    }
}

#[inline(always)]
fn times(mut group: Group, factor: f64) -> Group {
    for lanes in &mut group {
        *lanes = *lanes * factor;
    }
    group
}

/// A form, with the sites' means and variances.
type Kriged = (Form, Vec<f64>, Vec<f64>);

impl Design<'_> {
    /// `weights` gives a site's weight on each datum that it uses. Returns those on the censored values, and the means.
    fn split<W: Iterator<Item = (usize, f64)>>(&self, weights: impl Fn(usize) -> W) -> (Sparse, Vec<f64>) {
        let value = |(d, weight): (usize, f64)| weight * self.intervals[self.data[d]].lower;
        let each = || (0..self.sites.len()).map(&weights);
        (
            Sparse::from_columns(each().map(|own| own.filter(|entry| entry.0 < self.censored))),
            each().map(|own| own.filter(|entry| entry.0 >= self.censored).map(value).sum()).collect(),
        )
    }

    fn by_all_data(&self, watch: &Watch) -> Outcome<Kriged> {
        let Self { matrix, data, sites, .. } = *self;
        check_room((data.len() * (data.len() + 4 * sites.len())) as f64)?;
        let floor: Vec<f64> = data.iter().map(|&k| pivot::floor(data.len()) * matrix.entry(k, k)).collect();
        let Pivoted { order, factor } = dense::pivoted_cholesky(
            matrix.block(data, data, watch)?,
            &floor,
            |d, left| left / floor[d],
            watch,
        )?;
        let (corner, used) = (factor.subrows(0, factor.ncols()), &order[..factor.ncols()]);
        let mut explained = matrix.block(&Vec::from_iter(used.iter().map(|&d| data[d])), sites, watch)?;
        dense::solve_lower(corner, explained.as_mut(), watch)?;
        let mut solved = explained.clone();
        dense::solve_transposed(corner, solved.as_mut(), watch)?;
        let (weights, means) =
            self.split(|s| used.iter().copied().zip(solved.col_as_slice(s).iter().copied()));
        let left = |(s, &k): (usize, &usize)| {
            let left = matrix.entry(k, k) - explained.col(s).squared_norm_l2();
            if left > pivot::floor(data.len()) * matrix.entry(k, k) {
                left
            } else {
                0.0
            }
        };
        let variances = sites.iter().enumerate().map(left).collect();
        Ok((Form::Weights { weights, explained: Some(explained) }, means, variances))
    }

    fn by_neighbours(&self, kernel: &dyn Kernel, neighbours: usize, watch: &Watch) -> Outcome<Kriged> {
        let (datum, axes) = (places(self.data, kernel.size()), kernel.sites().unwrap_or_default().axes);
        let all = [self.data, self.sites].concat();
        let ordering = Ordering::coarse_to_fine(&axes, &all, |k| u8::from(datum[k].is_none()), watch)?;
        let ordering = ordering.among_first(self.data.len());
        let jitter: Vec<f64> =
            ordering.order.iter().map(|&k| kernel.noise(k) + JITTER * kernel.entry(k, k)).collect();
        let factor =
            vecchia::approximate(kernel, &ordering, &jitter, neighbours.min(self.data.len()), watch)?;
        let node_of = places(&ordering.order, kernel.size());
        let nodes: Vec<usize> = self.sites.iter().filter_map(|&k| node_of[k]).collect();
        let (weights, means) = self.split(|s| {
            let (scale, datum, order) = (-factor.diagonal(nodes[s]).recip(), &datum, &ordering.order);
            factor.above(nodes[s]).filter_map(move |(j, value)| Some((datum[order[j]]?, scale * value)))
        });
        let variances = nodes.iter().map(|&k| factor.diagonal(k).powi(-2)).collect();
        Ok((Form::Weights { weights, explained: None }, means, variances))
    }

    fn by_precision(&self, watch: &Watch) -> Outcome<Kriged> {
        let n = self.matrix.size();
        let (whole, places_free) = (
            self.matrix.sparse_block(&Vec::from_iter(0..n)),
            Vec::from_iter((0..n).filter(|&k| self.intervals[k].is_free())),
        );
        let free = SparseFactor::new(whole.select(&places_free), watch)?;
        let node_of = places(&Vec::from_iter(free.order.iter().map(|&i| places_free[i])), n);
        let entries = |&k: &usize| whole.column(k).filter_map(|(i, value)| Some((node_of[i]?, value)));
        let mut pulls = vec![0.0; places_free.len()];
        for k in &self.data[self.censored..] {
            entries(k).for_each(|(node, value)| pulls[node] -= value * self.intervals[*k].lower);
        }
        let (means, variances) = (free.factor.solve(pulls), free.factor.variances(watch)?);
        let nodes: Vec<usize> = self.sites.iter().filter_map(|&k| node_of[k]).collect();
        let [means, variances] = [means, variances].map(|all| nodes.iter().map(|&k| all[k]).collect());
        let coupling = Sparse::from_columns(self.data[..self.censored].iter().map(entries));
        Ok((Form::Precision { free, coupling, nodes }, means, variances))
    }
}
