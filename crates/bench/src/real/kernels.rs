//! The arithmetic on the data path, alone on one core.

use std::hint::black_box;
use std::time::{Duration, Instant};

use holdfast_format::checksum;
use holdfast_raid::parity::{encode, solve};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::error::{Error, Result};
use crate::figures::{Findings, Section, Table};
use crate::{GIB, KIB, PAGE};

const DATA_CELLS: usize = 4;
const P: usize = DATA_CELLS;

#[derive(Debug, clap::Args)]
pub(crate) struct Kernels {
    /// How long each figure is measured for
    #[arg(long, default_value = "300ms", value_parser = super::time)]
    time: Duration,
    /// Print the figures as JSON
    #[arg(long)]
    json: bool,
}

impl Kernels {
    pub fn run(self) -> Result<()> {
        let mut table = Table::new("GiB of data a second");
        for cell_bytes in [PAGE, 64 * KIB, 4096 * KIB] {
            self.measure(cell_bytes as usize, &mut table)?;
        }
        let method = format!(
            "One core works on a row of {DATA_CELLS} data cells again and again, so small rows stay in its caches. Each \
             rate counts all the data of the row. Reconstruction yields one cell, and its time leaves out the checksum."
        );
        let sections = vec![Section::new("Kernels", method, [table])];
        Findings { simulated: false, setting: super::machine(), sections }.print(self.json)
    }

    fn measure(&self, cell_bytes: usize, table: &mut Table) -> Result<()> {
        let column = format!("{} cells", holdfast_text::format_size(cell_bytes as u64));
        let mut row = vec![0; DATA_CELLS * cell_bytes];
        ChaCha8Rng::seed_from_u64(0).fill_bytes(&mut row);
        let data: Vec<&[u8]> = row.chunks(cell_bytes).collect();
        let [mut p, mut q, mut out] = [(); 3].map(|()| vec![0; cell_bytes]);
        let mut put = |name, work: &mut dyn FnMut()| table.put(name, &column, self.rate(row.len(), work));

        put("checksum of each 4 KiB", &mut || {
            for block in row.chunks(PAGE as usize) {
                black_box(checksum(black_box(block)));
            }
        });
        put("parity P (raid4, raid5)", &mut || encode(black_box(&data), &mut [&mut p]));
        put("parity P and Q (raid6)", &mut || encode(black_box(&data), &mut [&mut p, &mut q]));
        for (name, lost) in [
            ("reconstruct from P", &[0][..]),
            ("reconstruct from Q", &[0, P]),
            ("reconstruct with two cells lost", &[0, 1]),
        ] {
            let mut cells: Vec<Option<&[u8]>> = data.iter().copied().chain([&p[..], &q[..]]).map(Some).collect();
            lost.iter().for_each(|&cell| cells[cell] = None);
            out.fill(0);
            put(name, &mut || _ = black_box(solve(DATA_CELLS, black_box(&cells), 0, &mut out, |_| true)));
            if out != data[0] {
                return Err(Error::failed(name, "the result is wrong"));
            }
        }
        Ok(())
    }

    fn rate(&self, bytes: usize, work: &mut dyn FnMut()) -> f64 {
        // Enough rounds between two looks at the clock that looking costs nothing.
        let batch = (4 << 20) / bytes + 1;
        let (began, mut rounds) = (Instant::now(), 0);
        while began.elapsed() < self.time {
            (0..batch).for_each(|_| work());
            rounds += batch;
        }
        (rounds * bytes) as f64 / GIB as f64 / began.elapsed().as_secs_f64()
    }
}
