//! Numbers with their errors, beyond the range of a double.

/// A value and a bound on its error, both to be multiplied by `exp(log_scale)`: a product of a thousand
/// factors can leave the range of a double.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Scaled {
    pub value: f64,
    pub error: f64,
    pub log_scale: f64,
}

impl Scaled {
    pub fn exact(value: f64) -> Self {
        Self { value, error: 0.0, log_scale: 0.0 }
    }

    /// The same number on another scale.
    pub fn at_scale(self, log_scale: f64) -> Self {
        let times = |x: f64| match (self.log_scale - log_scale).exp() {
            _ if x == 0.0 => 0.0,
            ratio if ratio.is_normal() => x * ratio,
            _ => x.signum() * (x.abs().ln() + self.log_scale - log_scale).exp(),
        };
        Self { value: times(self.value), error: times(self.error), log_scale }
    }
}

impl std::ops::Add for Scaled {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        let size = |x: Self| x.log_scale + (x.value.abs() + x.error).ln();
        let log_scale = if size(self) > size(other) { self.log_scale } else { other.log_scale };
        let (a, b) = (self.at_scale(log_scale), other.at_scale(log_scale));
        Self { value: a.value + b.value, error: a.error + b.error, log_scale }
    }
}

impl std::ops::Mul for Scaled {
    type Output = Self;
    fn mul(self, other: Self) -> Self {
        let times = |a: f64, b: f64| if a == 0.0 || b == 0.0 { 0.0 } else { a * b };
        let error = times(self.error, other.value.abs() + other.error) + times(other.error, self.value.abs());
        let product =
            Self { value: self.value * other.value, error, log_scale: self.log_scale + other.log_scale };
        match product.value.abs() {
            size if size > 1e100 || (size < 1e-100 && size > 0.0) => {
                product.at_scale(product.log_scale + size.ln())
            }
            _ => product,
        }
    }
}
