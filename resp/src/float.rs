//! The numbers of `INCRBYFLOAT`.
//!
//! Redis adds 80-bit floats and prints 17 decimals, so 0.1 and 0.2 make `0.3`. With 64 bits they
//! would not. The arithmetic is done in software, and so is the same on every machine.

use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float as _, Round, Status};

const MAX_TEXT_BYTES: usize = 5 << 10;
const DECIMALS: u32 = 17;
/// A float is its 64 bits of mantissa, times two to its exponent less this.
const BIAS: i32 = 16383 + 63;

#[derive(Clone, Copy)]
pub(crate) struct Float(X87DoubleExtended);

impl Float {
    pub(crate) fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok().filter(|text| text.len() < MAX_TEXT_BYTES)?;
        // The standard parser judges the syntax.
        let rough = text.parse::<f64>().ok().filter(|number| !number.is_nan())?;
        if text.contains(['i', 'I']) {
            let infinity = X87DoubleExtended::INFINITY;
            return Some(Self(if rough < 0.0 { -infinity } else { infinity }));
        }
        let read = X87DoubleExtended::from_str_r(text, Round::NearestTiesToEven).ok()?;
        let is_lost = read.value.is_zero() && read.status.contains(Status::UNDERFLOW);
        (read.value.is_finite() && !is_lost).then_some(Self(read.value))
    }

    /// About how many steps it takes to read it from so many bytes, or to print it. That is
    /// milliseconds for the largest and the smallest.
    pub(crate) fn steps(number: Option<Self>, text_bytes: usize) -> usize {
        let exponent = match number {
            Some(Self(number)) if number.is_finite_non_zero() => number.ilogb().unsigned_abs(),
            Some(_) => 0,
            // It may have been found out of range only after all that work.
            None => BIAS.unsigned_abs(),
        };
        (exponent as usize + 3 * text_bytes.min(MAX_TEXT_BYTES)).pow(2) / 64
    }

    pub(crate) fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The text of a sum, if that is finite.
    pub(crate) fn sum(self, other: Self) -> Option<String> {
        let sum = Some((self.0 + other.0).value).filter(|sum| sum.is_finite())?;
        let (mantissa, exponent) = (sum.to_bits() as u64, (sum.to_bits() >> 64) as i32 & 0x7fff);
        let digits = match exponent - BIAS {
            shift @ 0.. => whole(mantissa, shift as u32),
            shift => with_decimals(mantissa, shift.unsigned_abs()),
        };
        Some(if sum.is_negative() && digits != "0" { format!("-{digits}") } else { digits })
    }
}

/// `mantissa` times two to the `shift`.
fn whole(mantissa: u64, shift: u32) -> String {
    const BASE: u128 = 10u128.pow(19);
    let mut limbs = vec![u128::from(mantissa)];
    for step in std::iter::repeat_n(32, shift as usize / 32).chain([shift % 32]) {
        let mut carry = 0;
        for limb in &mut limbs {
            let product = (*limb << step) + carry;
            (*limb, carry) = (product % BASE, product / BASE);
        }
        limbs.push(carry);
    }
    let digits: String = limbs.iter().rev().map(|limb| format!("{limb:019}")).collect();
    digits.trim_start_matches('0').into()
}

/// `mantissa` divided by two to the `shift`, with a tie rounded to the even digit.
fn with_decimals(mantissa: u64, shift: u32) -> String {
    let (unit, shift) = (10u128.pow(DECIMALS), shift.min(127));
    let scaled = u128::from(mantissa) * unit;
    let rounded = (scaled + (1 << (shift - 1)) - 1 + (scaled >> shift & 1)) >> shift;
    let text = format!("{}.{:017}", rounded / unit, rounded % unit);
    text.trim_end_matches('0').trim_end_matches('.').into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sum_has_the_digits_that_redis_gives() {
        let sum = |a: &str, b: &str| Float::parse(a.as_bytes())?.sum(Float::parse(b.as_bytes())?);
        for (a, b, expected) in [
            ("0.1", "0.2", Some("0.3")),
            ("5.0e3", "200", Some("5200")),
            ("-1e-30", "0", Some("0")),
            ("-.5", "+0.", Some("-0.5")),
            ("18446744073709551616", "18446744073709551616", Some("36893488147419103232")),
            ("1", "inf", None),
            ("1", "1e5000", None),
            ("1", " 1", None),
        ] {
            assert_eq!(sum(a, b).as_deref(), expected, "{a} + {b}");
        }
    }
}
