//! A function of the state, as polynomials on patches. The window is cut into strips along v, and each strip
//! into its own patches along u. Beyond the window, the last patch goes on as the parabola through its ends
//! and its middle.

use super::layout::Point;
use crate::numeric::chebyshev::{self, combine};
use crate::numeric::lanes::{Lanes, LANES};

/// A patch's values at its nodes, or its coefficients: one row for each node or power of v, with u in lanes.
/// A flat surface has one row.
pub type Rows = Vec<Lanes>;

#[derive(Clone, Debug)]
pub struct Patch {
    pub range: (f64, f64),
    /// For each function on this mesh, its coefficients in powers of the local coordinates.
    pub layers: Vec<Rows>,
}

#[derive(Clone, Debug)]
pub struct Strip {
    pub range: (f64, f64),
    pub patches: Vec<Patch>,
}

#[derive(Clone, Debug)]
pub struct Surface {
    pub flat: bool,
    pub strips: Vec<Strip>,
}

#[inline(always)]
pub fn local((lower, upper): (f64, f64), x: Lanes) -> Lanes {
    (x - 0.5 * (lower + upper)) * (2.0 / (upper - lower))
}

/// The nodes of a patch, in the order of its rows.
pub fn nodes(flat: bool, [u, v]: [(f64, f64); 2]) -> Vec<Point> {
    let spread = |(lower, upper): (f64, f64)| {
        let mut nodes =
            chebyshev::panel().nodes.0.map(|x| x.mul_add(0.5 * (upper - lower), 0.5 * (lower + upper)));
        (nodes[0], nodes[LANES - 1]) = (lower, upper);
        nodes
    };
    let across = spread(u);
    spread(v)[..if flat { 1 } else { LANES }].iter().flat_map(|&v| across.map(|u| [u, v])).collect()
}

/// Applies the matrix `map` along u and, unless the rows are flat, along v, in place.
#[inline(always)]
pub fn transform(rows: &mut [Lanes], map: &[Lanes; LANES]) {
    for row in rows.iter_mut() {
        *row = combine(map, row);
    }
    if let Ok(across) = <[Lanes; LANES]>::try_from(&*rows) {
        for (j, row) in rows.iter_mut().enumerate() {
            *row = combine(&across, &crate::lanes!(i => map[i][j]));
        }
    }
}

/// The Chebyshev series through `values`. Taking one value out first keeps rounding relative to their range.
#[inline(always)]
pub fn series(values: &[f64]) -> Rows {
    let base = values[values.len() / 2];
    let mut rows = Vec::with_capacity(values.len() / LANES);
    for row in values.chunks_exact(LANES) {
        rows.push(Lanes::load(row) - base);
    }
    transform(&mut rows, &chebyshev::panel().cardinal);
    rows[0][0] += base;
    rows
}

/// The powers of the local v, or beyond the strip their parabolas.
#[inline(always)]
pub fn powers(v: Lanes) -> [Lanes; LANES] {
    let square = (v * v).min(1.0);
    let mut powers = [Lanes::from(1.0); LANES];
    (powers[1], powers[2]) = (v, v * v);
    for j in 3..LANES {
        powers[j] = powers[j - 2] * square;
    }
    powers
}

impl Surface {
    pub fn strip_at(&self, v: f64) -> usize {
        self.strips[..self.strips.len() - 1].partition_point(|strip| strip.range.1 < v)
    }

    pub fn patches(&self) -> impl Iterator<Item = (&Strip, &Patch)> {
        self.strips.iter().flat_map(|strip| strip.patches.iter().map(move |patch| (strip, patch)))
    }

    pub fn patches_mut(&mut self) -> impl Iterator<Item = &mut Patch> {
        self.strips.iter_mut().flat_map(|strip| &mut strip.patches)
    }

    pub fn nodes(&self) -> Vec<Point> {
        self.patches().flat_map(|(strip, patch)| nodes(self.flat, [patch.range, strip.range])).collect()
    }

    /// The nodes in one patch.
    pub fn stride(&self) -> usize {
        LANES * if self.flat { 1 } else { LANES }
    }

    /// Inside the window.
    pub fn value(&self, layer: usize, [u, v]: Point) -> f64 {
        let strip = &self.strips[self.strip_at(v)];
        let patch = &strip.patches
            [strip.patches[..strip.patches.len() - 1].partition_point(|patch| patch.range.1 < u)];
        let place = |(lower, upper): (f64, f64), x: f64| {
            if upper > lower {
                (2.0 * x - lower - upper) / (upper - lower)
            } else {
                0.0
            }
        };
        let (u, v) = (place(patch.range, u), place(strip.range, v));
        let along = |row: &Lanes| row.0.iter().rev().fold(0.0, |sum, c| sum * u + c);
        patch.layers[layer].iter().rev().fold(0.0, |sum, row| sum * v + along(row))
    }
}
