//! Parity and reconstruction, with vector instructions chosen at run time. The only user of `rusty_erasure`.
//!
//! With one data cell every parity cell is a copy of it. Otherwise P is the XOR of the data, and Q is the sum of
//! `2^i * data[i]` in GF(2^8) with the polynomial 0x11d.

use rusty_erasure::{best_kernels, gf, raid};

const EQUAL: &str = "the cells of a row are equally long";

/// Fills `parity` from `data`. All are equally long.
pub fn encode(data: &[&[u8]], parity: &mut [&mut [u8]]) {
    match (data, parity) {
        (_, []) => {}
        ([only], copies) => copies.iter_mut().for_each(|copy| copy.copy_from_slice(only)),
        (_, [p]) => raid::xor_gen(data, p).expect(EQUAL),
        (_, [p, q]) => raid::pq_gen(data, p, q).expect(EQUAL),
        _ => unreachable!("only a mirror has more than two parity cells"),
    }
}

/// Rebuilds data cell `want` into `out` from the other `cells`, of which the first `data` are data.
///
/// `None` marks a cell known to be missing. Any other may be wrong too, so every combination that the parity allows
/// is tried until `accept` takes the result. Returns whether it did.
pub fn solve(
    data: usize,
    cells: &[Option<&[u8]>],
    want: usize,
    out: &mut [u8],
    accept: impl Fn(&[u8]) -> bool,
) -> bool {
    if data == 1 {
        return cells[1..].iter().flatten().find(|copy| accept(copy)).map(|copy| out.copy_from_slice(copy)).is_some();
    }
    let (p, q) = (cells.get(data).copied().flatten(), cells.get(data + 1).copied().flatten());
    let others = || (0..data).filter(|&cell| cell != want);
    let mut missing = others().filter(|&cell| cells[cell].is_none());
    let (absent, None) = (missing.next(), missing.next()) else { return false };
    let terms = |skip: usize, factor: &dyn Fn(usize) -> u8| -> Vec<(u8, &[u8])> {
        others().filter(|&cell| cell != skip).filter_map(|cell| Some((factor(cell), cells[cell]?))).collect()
    };

    if let (None, Some(p)) = (absent, p) {
        let sources: Vec<&[u8]> = others().filter_map(|cell| cells[cell]).chain([p]).collect();
        raid::xor_gen(&sources, out).expect(EQUAL);
        if accept(out) {
            return true;
        }
    }
    let Some(q) = q else { return false };
    if absent.is_none() {
        let scale = gf::inv(power(want));
        combine(terms(want, &|cell| gf::mul(scale, power(cell))), &[(scale, q)], out);
        if accept(out) {
            return true;
        }
    }
    let Some(p) = p else { return false };
    others().filter(|&second| absent.is_none_or(|absent| absent == second)).any(|second| {
        let scale = gf::inv(power(want) ^ power(second));
        let parity = [(gf::mul(scale, power(second)), p), (scale, q)];
        combine(terms(second, &|cell| gf::mul(scale, power(second) ^ power(cell))), &parity, out);
        accept(out)
    })
}

fn power(exponent: usize) -> u8 {
    (0..exponent).fold(1, |value, _| gf::mul(value, 2))
}

/// Sets `out` to the sum of the cells, each times its factor.
fn combine<'a>(mut terms: Vec<(u8, &'a [u8])>, parity: &[(u8, &'a [u8])], out: &mut [u8]) {
    terms.extend(parity);
    let (factors, sources): (Vec<u8>, Vec<&[u8]>) = terms.into_iter().unzip();
    assert!(sources.iter().all(|source| source.len() == out.len()), "{EQUAL}");
    let kernels = best_kernels();
    (kernels.encode)(&(kernels.init)(&factors), &sources, &mut [out]);
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row(data: usize, parity: usize) -> Vec<Vec<u8>> {
        let byte = |cell: usize, at: usize| holdfast_format::checksum(&(cell << 16 | at).to_le_bytes()).0 as u8;
        let mut cells: Vec<Vec<u8>> = (0..data + parity).map(|c| (0..4096).map(|at| byte(c, at)).collect()).collect();
        let (sources, rest) = cells.split_at_mut(data);
        let sources: Vec<&[u8]> = sources.iter().map(Vec::as_slice).collect();
        encode(&sources, &mut rest.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>());
        cells
    }

    #[test]
    fn parity_matches_a_scalar_reference() {
        for data in [1, 2, 3, 7, 62] {
            let cells = row(data, 2);
            for at in 0..4096 {
                let bytes = || cells[..data].iter().rev().map(|cell| cell[at]);
                let double = |q: u8| (q << 1) ^ if q & 0x80 == 0 { 0 } else { 0x1d };
                assert_eq!(cells[data][at], bytes().fold(0, |p, byte| p ^ byte));
                assert_eq!(cells[data + 1][at], bytes().fold(0, |q, byte| double(q) ^ byte));
            }
            assert_eq!(row(data, 1)[data], cells[data]);
        }
    }

    #[test]
    fn a_second_missing_or_wrong_cell_needs_a_second_parity() {
        let garbage = vec![0x5a; 4096];
        for (data, parity) in [(1, 1), (1, 3), (2, 1), (5, 1), (2, 2), (6, 2)] {
            let cells = row(data, parity);
            for (want, second) in (0..data).flat_map(|want| (0..data + parity).map(move |second| (want, second))) {
                for damage in [None, Some(garbage.as_slice())] {
                    let mut given: Vec<Option<&[u8]>> = cells.iter().map(|cell| Some(cell.as_slice())).collect();
                    (given[want], given[second]) = (None, damage);
                    let mut out = vec![0; 4096];
                    let solved = solve(data, &given, want, &mut out, |found| found == cells[want]);
                    assert_eq!(solved, parity > 1 || want == second, "{data}+{parity}, cells {want} and {second}");
                    assert!(!solved || out == cells[want]);
                }
            }
        }
    }
}
