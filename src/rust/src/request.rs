//! Reads the request, which R has checked. A missing field is a bug in the package, and panics.

use extendr_api::prelude::*;
use tmvn_core::estimate::{Family, Settings};
use tmvn_core::model::Role;
use tmvn_core::observable::{Factor, Join, Term};

pub const METHODS: [(&str, Family); 3] =
    [("sweep", Family::Sweep), ("hierarchical", Family::Hierarchical), ("montecarlo", Family::MonteCarlo)];

/// The elements of a named list that are not NULL.
pub struct Fields(Vec<(&'static str, Robj)>);

impl Fields {
    pub fn new(list: &List) -> Self {
        Self(list.iter().filter(|(_, value)| !value.is_null()).collect())
    }

    pub fn get(&self, name: &str) -> Option<&Robj> {
        self.0.iter().find(|field| field.0 == name).map(|field| &field.1)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &Robj)> {
        self.0.iter().map(|field| (field.0, &field.1))
    }

    pub fn numbers(&self, name: &str) -> &[f64] {
        self.get(name).map_or(&[], doubles)
    }

    pub fn number(&self, name: &str) -> Option<f64> {
        self.numbers(name).first().copied()
    }

    pub fn count(&self, name: &str) -> Option<usize> {
        self.number(name).map(|x| x as usize)
    }

    pub fn flag(&self, name: &str) -> bool {
        self.get(name).and_then(Robj::as_bool).unwrap_or(false)
    }

    pub fn text(&self, name: &str) -> &str {
        self.get(name)
            .and_then(|value| value.as_str())
            .unwrap_or_else(|| panic!("the request lacks `{name}`"))
    }

    pub fn list(&self, name: &str) -> List {
        self.get(name).and_then(Robj::as_list).unwrap_or_default()
    }

    pub fn role(&self) -> Role {
        if self.flag("precision") {
            Role::Precision
        } else {
            Role::Covariance
        }
    }

    pub fn settings(&self) -> Settings {
        Settings {
            family: METHODS.iter().find(|method| method.0 == self.text("method")).map(|method| method.1),
            tol: self.number("tol"),
            slack: None,
            subtracts: false,
            terms: self.count("terms"),
            draws: self.count("draws"),
            neighbours: self.count("neighbors"),
            bias: self.number("bias"),
            seed: self.number("seed").unwrap_or(1.0) as u64,
        }
    }

    /// The terms of H, and their coefficients.
    pub fn terms(&self) -> (Vec<Term>, Vec<f64>) {
        let term = |term: Robj| {
            let term = Self::new(&term.as_list().unwrap_or_default());
            let pairs = term.numbers("at").iter().zip(term.numbers("fun"));
            let factors = pairs.map(|(&at, &function)| Factor {
                at: at as usize,
                function: function as usize,
                shift: 0.0,
                scale: 1.0,
            });
            let join = if term.flag("sum") { Join::Sum } else { Join::Product };
            (Term { join, factors: factors.collect() }, term.numbers("coefficient")[0])
        };
        self.list("terms_h").values().map(term).unzip()
    }
}

pub fn doubles(value: &Robj) -> &[f64] {
    if value.is_empty() {
        return &[];
    }
    value.as_real_slice().expect("R sends numbers as doubles")
}
