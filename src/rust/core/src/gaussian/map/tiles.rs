//! Cuts a map into tiles, and finds the tiles near each.

use crate::failure::Outcome;
use crate::linalg::kd_tree::KdTree;
use crate::numeric::sparse::Sparse;
use crate::watch::Watch;

/// The most nodes in a tile.
const TILE: usize = 90;
/// The most tiles in a window beside its own, unless the window is the whole map.
pub const WIDEST: usize = 64;
/// A graph gets a coordinate for its distance from each of this many nodes.
const LANDMARKS: usize = 5;

pub struct Tiles {
    /// The tile of each node.
    pub of: Vec<u32>,
    /// For each tile, nearest first: the earlier tiles, and all tiles, itself included.
    pub earlier: Vec<Vec<u32>>,
    pub around: Vec<Vec<u32>>,
}

impl Tiles {
    /// The first `weighted` nodes are cut into tiles. The others have no weights, and join the tile of the nearest that has.
    pub fn new(axes: &[Vec<f64>], weighted: usize, watch: &Watch) -> Outcome<Self> {
        let mut of = vec![0; axes[0].len()];
        if weighted == 0 {
            return Ok(Self { of, earlier: vec![Vec::new()], around: vec![vec![0]] });
        }
        let tree = KdTree::new(axes, (0..weighted as u32).collect());
        let cells = tree.cells(TILE);
        cells
            .iter()
            .zip(0..)
            .for_each(|(cell, tile)| tree.numbers[cell.clone()].iter().for_each(|&k| of[k as usize] = tile));
        let point = |axes: &[Vec<f64>], k: usize| axes.iter().map(|axis| axis[k]).collect::<Vec<_>>();
        let ranks = tree.ranks(tree.numbers.clone());
        for k in weighted..of.len() {
            of[k] = of[tree.nearest(&point(axes, k), &ranks, weighted, 1)[0] as usize];
            watch.check()?;
        }
        let centre = |axis: &[f64], nodes: &[u32]| {
            nodes.iter().map(|&k| axis[k as usize]).sum::<f64>() / nodes.len() as f64
        };
        let centres: Vec<Vec<f64>> = axes
            .iter()
            .map(|axis| cells.iter().map(|cell| centre(axis, &tree.numbers[cell.clone()])).collect())
            .collect();
        let tree = KdTree::new(&centres, (0..cells.len() as u32).collect());
        let ranks = tree.ranks(tree.numbers.clone());
        let near =
            |tile: usize, limit: usize| tree.nearest(&point(&centres, tile), &ranks, limit, WIDEST + 1);
        let around = |tile: usize| {
            [tile as u32]
                .into_iter()
                .chain(near(tile, cells.len()).into_iter().filter(|&t| t as usize != tile))
                .collect()
        };
        Ok(Self {
            of,
            earlier: (0..cells.len()).map(|tile| near(tile, tile)).collect(),
            around: (0..cells.len()).map(around).collect(),
        })
    }

    pub fn count(&self) -> usize {
        self.earlier.len()
    }
}

/// Places the nodes of a graph by their distances from a few that are far apart. Its components lie side by side.
pub fn graph_coordinates(graph: &Sparse, watch: &Watch) -> Outcome<Vec<Vec<f64>>> {
    let (n, mut offset) = (graph.size(), 0.0);
    let mut axes = vec![vec![f64::NAN; n]; LANDMARKS + 1];
    let search = |distances: &mut [f64], start: usize| {
        let (mut reached, mut next) = (vec![start], 0);
        distances[start] = 0.0;
        while let Some(&j) = reached.get(next) {
            for (i, _) in graph.column(j) {
                if distances[i].is_nan() {
                    distances[i] = distances[j] + 1.0;
                    reached.push(i);
                }
            }
            next += 1;
        }
        reached
    };
    for start in 0..n {
        if !axes[0][start].is_nan() {
            continue;
        }
        let component = search(&mut axes[0], start);
        for landmark in 1..=LANDMARKS {
            let used = &axes[usize::from(landmark > 1)..landmark];
            let gap = |k: usize| used.iter().map(|axis| axis[k]).fold(f64::MAX, f64::min);
            let farthest =
                component.iter().copied().max_by(|&i, &j| gap(i).total_cmp(&gap(j))).unwrap_or(start);
            search(&mut axes[landmark], farthest);
            watch.check()?;
        }
        let extent = axes[0][component[component.len() - 1]];
        component.iter().for_each(|&k| axes[0][k] = offset);
        offset += 4.0 * extent + 1.0;
    }
    Ok(axes)
}
