//! A kernel on any number of sites, under Vecchia's approximation.

pub mod field;
pub mod layout;
pub mod tiles;

use super::{by_columns, inner, Approximation, Data, Direction, Gaussian, Prior, Score, StandIns};
use crate::estimate::Job;
use crate::failure::{Failure, Outcome};
use crate::interval::Interval;
use crate::model::Kernel;
use crate::numeric::parallel;
use crate::numeric::sparse::dot;
use faer::MatRef;
use field::{on_node, Field, Fit, Posterior, IN_A_ROUND};
use layout::{Geometry, Layout};

/// Steps of conjugate gradients where there is no earlier solution to start from: in the first round of
/// expectation propagation, and in the solves for the information matrix. The error that they leave is far
/// smaller than that matrix needs.
const FROM_NOTHING: usize = 8;

/// The coordinates `indices` of a kernel, for one box.
pub struct Map<'a> {
    kernel: &'a dyn Kernel,
    indices: &'a [usize],
    layout: Layout<'a>,
    directions: &'a [Direction<'a>],
    neighbours: usize,
    job: &'a Job<'a>,
}

impl<'a> Map<'a> {
    /// The job gives the number of neighbours. `kept` and `memory` are as for a `Layout`.
    pub fn new(
        (kernel, indices): (&'a dyn Kernel, &'a [usize]),
        intervals: &[Interval],
        directions: &'a [Direction<'a>],
        (kept, memory): (f64, &mut Option<Geometry>),
        job: &'a Job,
    ) -> Outcome<Self> {
        let layout = Layout::of_kernel(kernel, indices, intervals, kept, Some(memory), job)?;
        let layout = layout.ok_or(Failure::Unsupported("no site has a bound"))?;
        let neighbours = job.settings.neighbours.unwrap_or(1).min(layout.enough_neighbours());
        Ok(Self { kernel, indices, layout, directions, neighbours, job })
    }
}

struct Given<'a> {
    map: &'a Map<'a>,
    field: Field<'a>,
    last: Option<(Posterior, Fit)>,
}

impl Prior for Map<'_> {
    fn given<'a>(&'a self, _: &'a [Interval]) -> Outcome<Box<dyn Gaussian + 'a>> {
        Ok(Box::new(Given {
            map: self,
            field: Field::new(&self.layout, self.neighbours, None, self.job)?,
            last: None,
        }))
    }
}

impl Given<'_> {
    fn last(&self) -> &(Posterior, Fit) {
        self.last.as_ref().expect("it has approximated")
    }

    fn by_coordinate(&self, fit: &Fit) -> Approximation {
        let (own, mut all) = (&fit.approximation, Approximation::of_prior(vec![1.0; self.map.indices.len()]));
        for (s, k) in self.map.layout.sites.iter().map(|site| site.coordinate).enumerate() {
            (all.mean[k], all.tilt[k], all.cavities[k]) = (own.mean[s], own.tilt[s], own.cavities[s]);
        }
        self.map.layout.pinned.iter().for_each(|&(k, value)| all.mean[k] = value);
        Approximation { log_ratio: own.log_ratio, ..all }
    }

    /// From the values of all nodes, the pinned ones first, and each site's pull.
    fn pulls(&self, nodes: &[f64], of_site: impl Fn(usize) -> f64) -> Vec<f64> {
        let (layout, mut pulls) = (&self.map.layout, vec![0.0; self.map.indices.len()]);
        layout.sites.iter().enumerate().for_each(|(s, site)| pulls[site.coordinate] = of_site(s));
        if !layout.pinned.is_empty() {
            layout
                .pinned
                .iter()
                .zip(self.field.whole().times(nodes))
                .for_each(|(own, pull)| pulls[own.0] = pull);
        }
        pulls
    }

    /// W times a vector: the pulls that other data would have.
    fn solve(&self, data: Vec<f64>) -> Outcome<Vec<f64>> {
        let (layout, whole, posterior) = (&self.map.layout, self.field.whole(), &self.last().0);
        let (known, mut nodes) =
            (layout.pinned.len(), Vec::from_iter(layout.pinned.iter().map(|own| data[own.0])));
        nodes.resize(whole.size(), 0.0);
        for k in (known..whole.size()).filter(|_| known > 0) {
            nodes[k] = -dot(whole.parents(k), &nodes) / whole.diagonal(k);
        }
        let pull = |s: usize, nodes: &[f64]| {
            let site = &layout.sites[s];
            on_node(&posterior.stand_ins, s, site).0 * (data[site.coordinate] - nodes[known + site.node])
        };
        let mut right = vec![0.0; layout.nodes()];
        layout.sites.iter().enumerate().for_each(|(s, site)| right[site.node] += pull(s, &nodes));
        let guess = vec![0.0; layout.nodes()];
        let shifts =
            posterior.solve(&self.field.prior.factor, &right, guess, FROM_NOTHING, self.map.job.watch)?;
        nodes[known..].iter_mut().zip(shifts).for_each(|(node, shift)| *node += shift);
        Ok(self.pulls(&nodes, |s| pull(s, &nodes)))
    }

    /// The field under a nearby kernel. If only its scale and its noise differ, Vecchia's factor is not made again.
    fn moved<'b>(&self, layout: &'b Layout<'b>, growth: f64) -> Outcome<Field<'b>> {
        let (variances, job) = (Some(self.field.variances.clone()), self.map.job);
        if !self.map.layout.is_multiple(layout, growth) {
            return Field::new(layout, self.map.neighbours, variances, job);
        }
        let (mut whole, scale) = (self.field.whole().clone(), growth.sqrt().recip());
        whole.0.values.iter_mut().for_each(|entry| *entry *= scale);
        Field::of_factor(layout, (whole, None), variances, job.watch)
    }
}

/// K times a vector.
fn covariance_times(field: &Field, vector: &[f64]) -> Vec<f64> {
    let (layout, known) = (field.layout, field.layout.pinned.len());
    let mut sums = Vec::from_iter(layout.pinned.iter().map(|own| vector[own.0]));
    sums.resize(field.whole().size(), 0.0);
    layout.sites.iter().for_each(|site| sums[known + site.node] += vector[site.coordinate]);
    let (nodes, mut image) = (field.whole().solve(sums), vec![0.0; vector.len()]);
    layout.pinned.iter().zip(&nodes).for_each(|(own, &value)| image[own.0] = value);
    for site in &layout.sites {
        image[site.coordinate] = nodes[known + site.node] + site.noise * vector[site.coordinate];
    }
    image
}

impl Gaussian for Given<'_> {
    fn approximate(&mut self, stand_ins: &StandIns) -> Outcome<Approximation> {
        let (sites, watch) = (&self.map.layout.sites, self.map.job.watch);
        let each = sites
            .iter()
            .map(|site| (stand_ins.precisions[site.coordinate], stand_ins.shifts[site.coordinate]));
        let ((precisions, shifts), is_bounded) =
            (each.unzip(), sites.iter().any(|site| !site.interval.is_observed()));
        let last = self.last.take().map(|last| last.1.means);
        let posterior = self.field.posterior(StandIns { precisions, shifts }, is_bounded, watch)?;
        let (guess, steps) =
            last.as_ref().map_or((&self.field.pinned.means, FROM_NOTHING), |means| (means, IN_A_ROUND));
        let fit = self.field.fit(&posterior, guess, steps, watch)?;
        self.last = Some((posterior, fit));
        Ok(self.by_coordinate(&self.last().1))
    }

    fn settle(&mut self, _: &StandIns, all: &mut Approximation) -> Outcome<Vec<f64>> {
        let ((posterior, rough), layout) = (self.last(), &self.map.layout);
        let fit = self.field.complete(posterior, &rough.means, self.map.job.watch)?;
        *all = self.by_coordinate(&fit);
        let nodes = Vec::from_iter(layout.pinned.iter().map(|own| own.1).chain(fit.means.iter().copied()));
        Ok(self.pulls(&nodes, |s| fit.action(s, &layout.sites[s]).1))
    }

    /// A factor costs so much that the differences are one-sided.
    fn add_score(
        &self,
        Data { pulls, .. }: Data,
        shifts: Option<MatRef<f64>>,
        score: &mut Score,
    ) -> Outcome<()> {
        let (Map { kernel, indices, layout, directions, job, .. }, posterior) = (self.map, &self.last().0);
        let mut moved = Vec::new();
        if !directions.is_empty() {
            let (volume, image) =
                (self.field.log_volume(posterior, job.watch)?, covariance_times(&self.field, pulls));
            let changes = parallel::map(directions.iter(), |Direction { sides, distances }| {
                let (side, step) =
                    if distances[0] > 0.0 { (&sides[0], distances[0]) } else { (&sides[1], -distances[1]) };
                let other = side
                    .kernel()
                    .ok_or(Failure::Unsupported("a parameter changes the kind of the matrix"))?;
                let growth = other.signal(indices[0], indices[0]) / kernel.signal(indices[0], indices[0]);
                let layout = layout.under(other, indices, growth);
                let field = self.moved(&layout, growth)?;
                let new = field.log_volume(
                    &field.posterior(posterior.stand_ins.clone(), false, job.watch)?,
                    job.watch,
                )?;
                let moved = covariance_times(&field, pulls)
                    .into_iter()
                    .zip(&image)
                    .map(|(new, old)| (new - old) / step);
                Ok(((new - volume) / step, moved.collect::<Vec<f64>>()))
            })?;
            for (total, (in_volume, own)) in score.gradient.iter_mut().zip(changes) {
                *total += 0.5 * inner(pulls, &own) - in_volume;
                moved.push(own);
            }
        }
        let solve = |columns: MatRef<f64>| by_columns(columns, |column| self.solve(column));
        shifts.map_or(Ok(()), |shifts| score.add_information(shifts, &moved, solve, job.watch))
    }
}
