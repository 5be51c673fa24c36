// The bench around the Verilated board: the host's end of the UART, and the ADC's words.
// A FIFO's model is in Python, which gets a turn whenever the FIFO's pins change.
// verilator_simulation.py compiles it, and writes bench.h with the port's signals and the divisor.
#include <cstdint>
#include <deque>
#include <vector>

#include "Vboard.h"
#include "bench.h"

struct Bench {
    VerilatedContext context;
    Vboard board{&context};
    std::deque<uint8_t> bits_to_send;
    std::deque<int> adc_words;
    std::vector<uint8_t> received;
    uint64_t cycles = 0, rested = 0, levels = 0, fifo_pins = 0;
    int send_timer = 0, receive_timer = -1, shifted = 0;

#if CYCLES_PER_BIT
    void send() {
        if (send_timer) {
            send_timer--;
        } else if (!bits_to_send.empty()) {
            board.uart_rx = bits_to_send.front();
            bits_to_send.pop_front();
            send_timer = CYCLES_PER_BIT - 1;
        }
    }

    void receive() {
        if (receive_timer < 0 && board.uart_tx) return;
        if (++receive_timer % CYCLES_PER_BIT != CYCLES_PER_BIT / 2) return;
        if (receive_timer / CYCLES_PER_BIT < 9) {
            shifted = shifted >> 1 | board.uart_tx << 7;
        } else {
            if (board.uart_tx) received.push_back(shifted);
            receive_timer = -1;
        }
    }

#else
    void send() {}
    void receive() {}
#endif

    void tick() {
        send();
        board.chip_adc_valid = !adc_words.empty();
        if (board.chip_adc_valid) {
            board.chip_adc_word = adc_words.front() & ((1 << ADC_BITS) - 1);
            adc_words.pop_front();
        }
        board.clk = 0;
        board.eval();
        board.clk = 1;
        board.eval();
        receive();
        cycles++;
        rested = board.busy || send_timer || !bits_to_send.empty() ? 0 : rested + 1;
    }
};

extern "C" {

Bench *bench_open() {
    Bench *bench = new Bench;
#if CYCLES_PER_BIT
    bench->board.uart_rx = 1;
#else
    bench->board.fifo_rxf_n = bench->board.fifo_txe_n = 1;
#endif
    return bench;
}

void bench_close(Bench *bench) { delete bench; }

void bench_send(Bench *bench, const uint8_t *data, uint64_t size) {
    for (uint64_t i = 0; i < size; i++)
        for (int bit = 0; bit < 10; bit++)
            bench->bits_to_send.push_back((1 << 9 | data[i] << 1) >> bit & 1);
    bench->rested = 0;
}

void bench_drive_fifo(Bench *bench, int rxf_n, int txe_n, int data, int is_quiet) {
#if !CYCLES_PER_BIT
    bench->board.fifo_rxf_n = rxf_n;
    bench->board.fifo_txe_n = txe_n;
    bench->board.fifo_data_in = data;
    if (!is_quiet) bench->rested = 0;
#endif
}

void bench_convert(Bench *bench, int word) { bench->adc_words.push_back(word); }

// Runs until the port has an event (1), the board has rested (0), or it is `last_cycle` or the
// FIFO's pins have changed (-1).
int bench_run(Bench *bench, uint64_t rest_cycles, uint64_t last_cycle, uint64_t *sample) {
    const Vboard &board = bench->board;
    int outcome = 0;
    while (!outcome && bench->rested < rest_cycles) {
        bench->tick();
        uint64_t levels = LEVELS, fifo_pins = FIFO_PINS;
        bool must_return = bench->cycles >= last_cycle || fifo_pins != bench->fifo_pins;
        outcome = STROBES || levels != bench->levels ? 1 : -must_return;
        bench->levels = levels;
        bench->fifo_pins = fifo_pins;
    }
    for (uint64_t value : std::initializer_list<uint64_t>{bench->cycles, SIGNALS}) *sample++ = value;
    return outcome;
}

// A byte for each of the FPGA's pins of the FIFO.
uint64_t bench_fifo_pins(Bench *bench) { return bench->fifo_pins; }

// Returns the size of what was received; copies and forgets it if given somewhere to put it.
uint64_t bench_take(Bench *bench, uint8_t *data) {
    uint64_t size = bench->received.size();
    if (data) {
        std::copy(bench->received.begin(), bench->received.end(), data);
        bench->received.clear();
    }
    return size;
}
}
