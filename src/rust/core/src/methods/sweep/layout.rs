//! A recursion in the coordinates that the general path wants, with a window for each state.
//!
//! A state is (u, v). The step that leaves it moves u alone, so that its integral runs along a line of the
//! grid. At rank 1, v is always zero.

use crate::ep::rough::{RoughPosterior, Spread, StateSpread};
use crate::interval::Interval;
use crate::numeric::small::*;
use crate::structure::parents::Parents;
use crate::structure::recursion::Recursion;

pub type Point = Vector<2>;

/// How far the rough posterior's mean may be from the true one, in standard deviations.
pub const SLACK: f64 = 0.5;

/// A covariance, as the sd of u given v, the sd of v, and the slope of u's mean in v.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ellipse {
    pub sds: Point,
    pub slope: f64,
}

impl Ellipse {
    /// Variances under `floor` are rounding.
    fn new([[a, b], [_, d]]: Square<2>, floor: f64) -> Self {
        let variance = d.max(0.0) + floor;
        Self { sds: [((a - b * b / variance).max(0.0) + floor).sqrt(), variance.sqrt()], slope: b / variance }
    }

    pub fn marginal_sds(&self) -> Point {
        [self.sds[0].hypot(self.slope * self.sds[1]), self.sds[1]]
    }

    /// At most the Mahalanobis distance from `centre` to a rectangle.
    pub fn distance(&self, centre: Point, [u, v]: [(f64, f64); 2]) -> f64 {
        let (below, above) = (v.0 - centre[1], v.1 - centre[1]);
        let (a, b) = (self.slope * below, self.slope * above);
        let across = (u.0 - centre[0] - a.max(b)).max(centre[0] + a.min(b) - u.1).max(0.0) / self.sds[0];
        let along = below.max(-above).max(0.0) / self.sds[1];
        (across * across + along * along).sqrt()
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Window {
    /// The range of u, then of v.
    pub ranges: [(f64, f64); 2],
    pub centre: Point,
    /// Along each axis, a bound on the curvature of the later steps' log integral: what it would be if all
    /// later coordinates were observed. No feature is much narrower than its inverse root.
    pub curvature: Point,
    /// The state's covariance before truncation, and a generous one after it.
    pub untruncated: Ellipse,
    pub truncated: Ellipse,
    /// Given the box, the rough sd of each coordinate given the other.
    pub breadth: Point,
    /// Whether the law has observed values.
    pub observed: bool,
    /// The mass is taken to be spread this many times wider than it is.
    pub stretch: f64,
    /// For how many steps an error in the later steps' integral survives before diffusion smooths it away.
    pub memory: f64,
}

/// `x ~ N(c' s, sd^2)` on an interval, and the state `F s + (g x, 0)` that it leaves, with g > 0.
#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub c: Point,
    pub f: Square<2>,
    pub g: f64,
    pub sd: f64,
    pub interval: Interval,
    pub spread: Spread,
    pub window: Window,
}

pub struct Layout {
    pub links: Vec<Link>,
    /// Whether the states have no v.
    pub flat: bool,
    pub parents: Parents,
    /// Zero, which is a root, stands for none.
    next_sibling: Vec<u32>,
}

impl Layout {
    pub fn new<const R: usize>(
        recursion: &Recursion<R>,
        intervals: &[Interval],
        rough: &RoughPosterior<R>,
        reach: f64,
    ) -> Self {
        const { at_most_two(R) };
        let n = recursion.size();
        let (mut first_child, mut next_sibling) = (vec![0; n], vec![0; n]);
        for (k, parent) in (0..n).rev().filter_map(|k| Some((k, recursion.parents.of(k)?))) {
            next_sibling[k] = std::mem::replace(&mut first_child[parent], k as u32);
        }
        // Expectation propagation counts each of n nearly equal intervals in full, though together they say no more than
        // one. Its sd is then too small by up to this factor.
        let overcount = (1.0 + 2.0 * (n as f64).ln()).sqrt();
        let mut links: Vec<Link> = Vec::with_capacity(n);
        // For each state, the map back to the recursion's coordinates, and its size before any truncation.
        let mut frames: Vec<(Square<2>, f64)> = Vec::with_capacity(n);
        for (k, interval) in intervals.iter().enumerate() {
            let step = recursion.steps[k].resized::<2>();
            let (back, size_before) =
                recursion.parents.of(k).map_or((diagonal(0.0), 0.0), |parent| frames[parent]);
            let next = recursion.steps.get(k + 1).filter(|_| R > 1).map(|next| (resized(&next.c), next.sd));
            let length = step.g[0].hypot(step.g[1]);
            let size = (length * step.sd).max(0.5 * size_before).max(1e-100);
            let axis = if length > 0.0 { step.g.map(|x| x / length) } else { [1.0, 0.0] };
            let (to_frame, from_frame, mut window) =
                frame(axis, &rough.states[k], next, size, (reach, overcount));
            let (f, g) = (product(to_frame, product(step.f, back)), length.max(1e-120 * size / step.sd));
            let before =
                recursion.parents.of(k).map_or([(0.0, 0.0); 2], |parent| links[parent].window.ranges);
            for (axis, gain) in [g, 0.0].into_iter().enumerate().take(R) {
                let image = |factor: f64, (a, b): (f64, f64)| {
                    if factor == 0.0 {
                        [0.0; 2]
                    } else {
                        [(factor * a).min(factor * b), (factor * a).max(factor * b)]
                    }
                };
                let reachable = plus(
                    plus(image(f[axis][0], before[0]), 1.0, image(f[axis][1], before[1])),
                    1.0,
                    image(gain, (interval.lower, interval.upper)),
                );
                let within = |x: f64| x.max(reachable[0]).min(reachable[1]);
                let (lower, upper) = (within(window.ranges[axis].0), within(window.ranges[axis].1));
                let pad = (0.5 * (1e-9 * size + 1e-12 * lower.abs() - (upper - lower))).max(0.0);

                (window.ranges[axis], window.centre[axis]) =
                    ((lower - pad, upper + pad), within(window.centre[axis]));
            }
            window.memory = (window.untruncated.sds[0] / (g * step.sd)).powi(2).clamp(1.0, (n - k) as f64);
            let c = apply(transpose(back), step.c);
            links.push(Link { c, f, g, sd: step.sd, interval: *interval, spread: rough.spreads[k], window });
            frames.push((from_frame, size));
        }
        let mut curvatures = vec![diagonal(0.0); n];
        for (k, link) in links.iter_mut().enumerate().rev() {
            link.window.observed = rough.pinned;
            link.window.curvature = [curvatures[k][0][0], curvatures[k][1][1]];
            if let Some(parent) = recursion.parents.of(k) {
                let own =
                    plus_outer(sandwich(transpose(link.f), curvatures[k]), link.sd.powi(-2), link.c, link.c);
                curvatures[parent] = add(curvatures[parent], own);
            }
        }
        Self { links, flat: R == 1, parents: recursion.parents.clone(), next_sibling }
    }

    /// Treats the mass as spread `factor` times wider than it is.
    pub fn stretched(mut self, factor: f64) -> Self {
        self.links.iter_mut().for_each(|link| link.window.stretch = factor);
        self
    }

    pub fn is_leaf(&self, k: usize) -> bool {
        self.children(k).next().is_none()
    }

    /// Whether the parent's state is needed no more, on the way down.
    pub fn is_last_child(&self, k: usize) -> bool {
        self.next_sibling[k] == 0
    }

    pub fn children(&self, k: usize) -> impl Iterator<Item = usize> + '_ {
        let first = Some(k + 1).filter(|&next| next < self.links.len() && self.parents.of(next) == Some(k));
        std::iter::successors(first, |&child| {
            Some(self.next_sibling[child] as usize).filter(|&next| next > 0)
        })
    }
}

/// The maps to and from the frame whose u runs along `axis`, and the window there. The v axis is sheared to
/// be conjugate to u under the state's precision plus that of the next interval's edges, which lines the grid
/// up with whichever is the sharper.
fn frame<const R: usize>(
    axis: Point,
    state: &StateSpread<R>,
    next: Option<(Point, f64)>,
    size: f64,
    (reach, overcount): (f64, f64),
) -> (Square<2>, Square<2>, Window) {
    const { at_most_two(R) };
    let turn = [axis, [-axis[1], axis[0]]];
    let p = sandwich(turn, resized_square(state.law.matrix));
    let floor =
        if R == 1 { 1e-20 * size * size } else { 1e-14 * (size * size + p[0][0].abs() + p[1][1].abs()) };
    let (mut untruncated, mut truncated) =
        (Ellipse::new(p, floor), Ellipse::new(sandwich(turn, resized_square(state.truncated)), floor));
    let shear = next.map_or(0.0, |(c, sd)| {
        let sharp = sandwich(turn, plus_outer(resized_square(state.sharpness), sd.powi(-2), c, c));
        let variance = untruncated.sds[0].powi(2);
        (untruncated.slope - variance * sharp[0][1]) / (1.0 + variance * sharp[0][0])
    });
    untruncated.slope -= shear;
    truncated.slope -= shear;
    let to_frame = product([[1.0, -shear], [0.0, 1.0]], turn);
    let centre = apply(to_frame, resized(&state.law.vector));
    let breadth = [truncated.sds[0], truncated.sds[0] * truncated.sds[1] / truncated.marginal_sds()[0]];
    truncated.sds = scaled(truncated.sds, overcount);
    let ranges = [0, 1].map(|i| {
        let half =
            (reach * untruncated.marginal_sds()[i]).min(0.5 * reach * reach * truncated.marginal_sds()[i]);
        if i < R {
            (centre[i] - half, centre[i] + half)
        } else {
            (0.0, 0.0)
        }
    });
    let window =
        Window { ranges, centre, untruncated, truncated, breadth, stretch: 1.0, ..Window::default() };
    (to_frame, product(transpose(turn), [[1.0, shear], [0.0, 1.0]]), window)
}
