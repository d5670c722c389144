//! A map as a smooth field on nodes, with sites that see it through noise.
//!
//! Noise stops near sites from screening far ones, which is what Vecchia's approximation relies on. So the nugget is kept
//! out of the field, and repeats become several sites on one node.

use super::tiles::{graph_coordinates, Tiles};
use crate::condition::pattern::{pattern, Class};
use crate::estimate::Job;
use crate::failure::{Failure, Outcome};
use crate::interval::Interval;
use crate::linalg::neighbours::Ordering;
use crate::linalg::triangle::Triangle;
use crate::linalg::vecchia::{self, FactorSlopes};
use crate::model::sites::Sites;
use crate::model::Kernel;
use crate::structure::factored::SparseFactor;
use crate::watch::Watch;
use std::ops::Range;
use std::sync::Arc;

/// Noise under this share of the signal's variance is left in the field altogether.
const SLIGHT: f64 = 1e-9;
/// The most pairs of neighbouring nodes whose covariances `is_multiple` compares, to tell whether two kernels
/// differ only in scale.
const COMPARED: usize = 256;

/// The shares of a site's noise variance that stay in the field. Each is tried if the one before it fails.
/// The first only lets near repeats be factored. The others roughen a field that is too smooth for the
/// incomplete factor, at the cost of a larger bias.
pub const KEPT: [f64; 3] = [1e-6, 0.03, 1.0];

#[derive(Clone, Copy)]
pub struct Site {
    /// Its number in the law, and that of its node among the hidden ones.
    pub coordinate: usize,
    pub node: usize,
    pub class: Class,
    pub interval: Interval,
    pub noise: f64,
}

enum Source<'a> {
    Kernel { kernel: &'a dyn Kernel, ordering: Arc<Ordering>, jitter: Vec<f64> },
    Precision(&'a SparseFactor),
}

pub struct Layout<'a> {
    source: Source<'a>,
    /// The first nodes are observed without noise: their coordinates and values. The others are hidden.
    pub pinned: Vec<(usize, f64)>,
    /// By node.
    pub sites: Vec<Site>,
    starts: Vec<usize>,
    pub tiles: Arc<Tiles>,
}

/// The order of the nodes, their neighbours and their tiles, kept while a kernel's parameters change.
pub struct Geometry {
    /// Each node's first coordinate, and its rank among pinned, weighted and predicted nodes.
    nodes: Vec<(usize, u8)>,
    ordering: Arc<Ordering>,
    tiles: Arc<Tiles>,
}

impl Geometry {
    fn new(points: &Sites, nodes: Vec<(usize, u8)>, neighbours: usize, watch: &Watch) -> Outcome<Self> {
        let mut rank = vec![0; points.axes[0].len()];
        nodes.iter().for_each(|&(k, own)| rank[k] = own);
        let firsts = Vec::from_iter(nodes.iter().map(|node| node.0));
        let ordering = Ordering::coarse_to_fine(&points.axes, &firsts, |k| rank[k], watch)?;
        let hidden = &ordering.order[ordering.order.partition_point(|&k| rank[k] == 0)..];
        let axes = Vec::from_iter(points.axes.iter().map(|axis| hidden.iter().map(|&k| axis[k]).collect()));
        let tiles = Tiles::new(&axes, hidden.partition_point(|&k| rank[k] == 1), watch)?;
        Ok(Self {
            nodes,
            ordering: Arc::new(ordering.remembering(neighbours, watch)?),
            tiles: Arc::new(tiles),
        })
    }
}

impl<'a> Layout<'a> {
    /// The law's coordinates are the kernel's `indices`. The share `kept` of a lone site's noise stays in the field, and the
    /// split is exact. `None` if nothing is bounded, observed or predicted. A `memory` keeps the geometry, with the job's
    /// number of neighbours, for as long as the nodes are the same.
    pub fn of_kernel(
        kernel: &'a dyn Kernel,
        indices: &[usize],
        intervals: &[Interval],
        kept: f64,
        memory: Option<&mut Option<Geometry>>,
        job: &Job,
    ) -> Outcome<Option<Self>> {
        let points = kernel.sites().ok_or(Failure::Unsupported("the matrix has no sites"))?;
        let classes = pattern(intervals.iter().copied(), job.wanted.terms);
        let predicts = job.wanted.moments || job.wanted.draws > 0;
        let mut coordinate = vec![usize::MAX; kernel.size()];
        indices.iter().enumerate().for_each(|(i, &k)| coordinate[k] = i);
        let class = |k: usize| classes[coordinate[k]];
        let is_noisy = |k: usize| kept < 1.0 && kernel.noise(k) > SLIGHT * kernel.signal(k, k);

        // A value observed without noise has its node to itself. Any other site without noise is the last on its node.
        let is_pinned = |k: usize| class(k) == Class::Observed && !is_noisy(k);
        let (alone, mut shared): (Vec<usize>, Vec<usize>) = indices
            .iter()
            .filter(|&&k| predicts || class(k) != Class::Free)
            .partition(|&&k| is_pinned(k) || !is_noisy(k) && kernel.noise(k) > 0.0);
        shared.sort_by_key(|&k| !is_noisy(k));
        points.sort(&mut shared);
        let mut members: Vec<&[usize]> = vec![&[]; kernel.size()];
        shared
            .chunk_by(|&i, &j| is_noisy(i) && kernel.repeats(i, j))
            .chain(alone.chunks(1))
            .for_each(|own| members[own[0]] = own);
        let firsts: Vec<usize> = indices.iter().copied().filter(|&k| !members[k].is_empty()).collect();
        if firsts.is_empty() {
            return Ok(None);
        }
        // Pinned nodes come first, so that they only shift the others, and predicted ones last, so that they change nothing.
        let group = |k: usize| {
            if is_pinned(k) {
                0
            } else {
                1 + u8::from(members[k].iter().all(|&i| class(i) == Class::Free))
            }
        };
        let nodes = Vec::from_iter(firsts.iter().map(|&k| (k, group(k))));
        let (neighbours, mut unkept) = (memory.as_ref().and(job.settings.neighbours).unwrap_or(0), None);
        let memory = memory.unwrap_or(&mut unkept);
        let known =
            memory.take().filter(|known| known.nodes == nodes && known.ordering.remembered() >= neighbours);
        let Geometry { ordering, tiles, .. } =
            memory.insert(known.map_or_else(|| Geometry::new(&points, nodes, neighbours, job.watch), Ok)?);
        let kept = |k: usize| if is_noisy(k) { kept * f64::from(members[k].len() == 1) } else { 1.0 } * kernel.noise(k);
        let jitter: Vec<f64> = ordering.order.iter().map(|&k| kept(k)).collect();
        let (pinned, hidden) = ordering.order.split_at(ordering.order.partition_point(|&k| group(k) == 0));
        let sites = hidden.iter().enumerate().flat_map(|(node, &first)| {
            let (coordinate, kept) = (&coordinate, jitter[pinned.len() + node]);
            members[first].iter().map(move |&k| {
                let (coordinate, noise) = (coordinate[k], kernel.noise(k) - kept);
                Site { coordinate, node, class: class(k), interval: intervals[coordinate], noise }
            })
        });
        let sites: Vec<Site> = sites.collect();
        let pinned = pinned.iter().map(|&k| (coordinate[k], intervals[coordinate[k]].lower)).collect();
        Ok(Some(Self::new(
            Source::Kernel { kernel, ordering: ordering.clone(), jitter },
            pinned,
            sites,
            tiles.clone(),
        )))
    }

    /// No interval is an observed value.
    pub fn of_precision(precision: &'a SparseFactor, intervals: &[Interval], job: &Job) -> Outcome<Self> {
        let classes = pattern(intervals.iter().copied(), job.wanted.terms);
        let site = |(node, &k): (usize, &usize)| Site {
            coordinate: k,
            node,
            class: classes[k],
            interval: intervals[k],
            noise: 0.0,
        };
        let axes = graph_coordinates(&precision.matrix.select(&precision.order), job.watch)?;
        let (sites, tiles) = (
            precision.order.iter().enumerate().map(site).collect(),
            Arc::new(Tiles::new(&axes, intervals.len(), job.watch)?),
        );
        Ok(Self::new(Source::Precision(precision), Vec::new(), sites, tiles))
    }

    /// The same nodes and sites under a kernel whose parameters differ a little, and whose signal is about `growth` times
    /// as large. A jitter that is only part of a site's noise grows with the signal.
    pub fn under<'b>(&self, other: &'b dyn Kernel, indices: &[usize], growth: f64) -> Layout<'b> {
        let Source::Kernel { kernel, ordering, jitter } = &self.source else {
            unreachable!("only a kernel has parameters")
        };
        let each = ordering.order.iter().zip(jitter);
        let jitter =
            Vec::from_iter(
                each.map(|(&k, &old)| if old < kernel.noise(k) { growth * old } else { other.noise(k) }),
            );
        let sites = self.sites.iter().map(|site| Site {
            noise: other.noise(indices[site.coordinate]) - jitter[self.pinned.len() + site.node],
            ..*site
        });
        let (sites, ordering) = (sites.collect(), ordering.clone());
        Layout::new(
            Source::Kernel { kernel: other, ordering, jitter },
            self.pinned.clone(),
            sites,
            self.tiles.clone(),
        )
    }

    /// Whether the covariance of the nodes is `growth` times that under `self`. The first nodes lie far apart and the last
    /// close together, so some of each are compared with a neighbour.
    pub fn is_multiple(&self, other: &Layout, growth: f64) -> bool {
        let (
            Source::Kernel { kernel, ordering, jitter },
            Source::Kernel { kernel: moved, jitter: moved_jitter, .. },
        ) = (&self.source, &other.source)
        else {
            return false;
        };
        let n = ordering.order.len();
        let is_same = |k: usize, old: f64, new: f64| (new - growth * old).abs() <= 1e-14 * other.variance(k);
        (0..n).all(|k| {
            is_same(k, self.variance(k), other.variance(k)) && is_same(k, jitter[k], moved_jitter[k])
        }) && (1..n).step_by(n.div_ceil(COMPARED)).all(|k| {
            let (i, j) = (ordering.order[k], ordering.order[ordering.predecessors(k, 1)[0] as usize]);
            is_same(k, kernel.signal(i, j), moved.signal(i, j))
        })
    }

    fn new(source: Source<'a>, pinned: Vec<(usize, f64)>, sites: Vec<Site>, tiles: Arc<Tiles>) -> Self {
        let firsts = (0..sites.len()).filter(|&s| s == 0 || sites[s].node != sites[s - 1].node);
        Self { source, pinned, starts: firsts.chain([sites.len()]).collect(), sites, tiles }
    }

    /// The number of hidden nodes.
    pub fn nodes(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline(always)]
    pub fn sites_on(&self, node: usize) -> Range<usize> {
        self.starts[node]..self.starts[node + 1]
    }

    /// The kernel, and for each of all the nodes its coordinate there and the jitter on its variance.
    pub fn kernel(&self) -> Option<(&dyn Kernel, &[usize], &[f64])> {
        match &self.source {
            Source::Kernel { kernel, ordering, jitter } => Some((*kernel, &ordering.order, jitter)),
            Source::Precision(_) => None,
        }
    }

    /// The pairs of sites that a precision joins.
    pub fn pairs(&self) -> Vec<[usize; 2]> {
        let Source::Precision(precision) = self.source else { return Vec::new() };
        let matrix = precision.matrix.select(&precision.order);
        (0..matrix.size())
            .flat_map(|j| matrix.column(j).filter(move |own| own.0 < j).map(move |own| [own.0, j]))
            .collect()
    }

    /// The neighbours with which the factor is exact.
    pub fn enough_neighbours(&self) -> usize {
        match self.source {
            Source::Kernel { .. } => self.pinned.len() + self.nodes() - 1,
            Source::Precision(_) => 0,
        }
    }

    /// The factor of the precision of all nodes, the pinned ones first. Its derivatives come too, if they are `wanted` and
    /// there is a kernel.
    pub fn factor(
        &self,
        neighbours: usize,
        wanted: bool,
        watch: &Watch,
    ) -> Outcome<(Triangle, Option<FactorSlopes>)> {
        match &self.source {
            Source::Kernel { kernel, ordering, jitter } if wanted => {
                vecchia::differentiate(*kernel, ordering, jitter, neighbours, watch)
                    .map(|own| (own.0, Some(own.1)))
            }
            Source::Kernel { kernel, ordering, jitter } => {
                Ok((vecchia::approximate(*kernel, ordering, jitter, neighbours, watch)?, None))
            }
            Source::Precision(precision) => Ok((precision.factor.clone(), None)),
        }
    }

    /// The variance of one of all the nodes, whose entries in a kernel are rounded in proportion to it.
    pub fn variance(&self, k: usize) -> f64 {
        match &self.source {
            Source::Kernel { kernel, ordering, jitter } => {
                kernel.signal(ordering.order[k], ordering.order[k]) + jitter[k]
            }
            Source::Precision(_) => 0.0,
        }
    }

    pub fn rounding(&self) -> f64 {
        match self.source {
            Source::Kernel { kernel, .. } => kernel.rounding(),
            Source::Precision(_) => 0.0,
        }
    }
}
