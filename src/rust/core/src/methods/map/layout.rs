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
use crate::model::Kernel;
use crate::structure::factored::SparseFactor;
use crate::watch::Watch;
use std::ops::Range;

/// Noise under this share of the signal's variance is left in the field altogether.
const SLIGHT: f64 = 1e-9;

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
    Kernel { kernel: &'a dyn Kernel, ordering: Box<Ordering>, jitter: Vec<f64> },
    Precision(&'a SparseFactor),
}

pub struct Layout<'a> {
    source: Source<'a>,
    /// The first nodes are observed without noise: their coordinates and values. The others are hidden.
    pub pinned: Vec<(usize, f64)>,
    /// By node.
    pub sites: Vec<Site>,
    starts: Vec<usize>,
    pub tiles: Tiles,
}

impl<'a> Layout<'a> {
    /// The law's coordinates are the kernel's `indices`. The share `kept` of a lone site's noise stays in the field, and the
    /// split is exact. `None` if nothing is bounded, observed or predicted.
    pub fn of_kernel(
        kernel: &'a dyn Kernel,
        indices: &[usize],
        intervals: &[Interval],
        kept: f64,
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
        let ordering = Ordering::coarse_to_fine(&points.axes, &firsts, group, job.watch)?;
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
        let axes: Vec<Vec<f64>> =
            points.axes.iter().map(|axis| hidden.iter().map(|&k| axis[k]).collect()).collect();
        let tiles = Tiles::new(&axes, hidden.partition_point(|&k| group(k) == 1), job.watch)?;
        let pinned = pinned.iter().map(|&k| (coordinate[k], intervals[coordinate[k]].lower)).collect();
        Ok(Some(Self::new(
            Source::Kernel { kernel, ordering: Box::new(ordering), jitter },
            pinned,
            sites,
            tiles,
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
            Tiles::new(&axes, intervals.len(), job.watch)?,
        );
        Ok(Self::new(Source::Precision(precision), Vec::new(), sites, tiles))
    }

    fn new(source: Source<'a>, pinned: Vec<(usize, f64)>, sites: Vec<Site>, tiles: Tiles) -> Self {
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
