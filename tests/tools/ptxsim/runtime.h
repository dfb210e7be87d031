/* Runs a launch, one warp at a time. A warp's lanes go in step, and where they part, the one at the lowest pc leads. */
#include "memory.h"

typedef void (*Handler)(Warp *, const Instruction *, u32 mask);
extern const Handler handlers[];

#define EACH(k, value) { \
    Register result; \
    u64 *out = OUT(k); \
    for (int l = 0; l < 32; l++) result[l] = value; \
    if (mask == ~0u) memcpy(out, result, sizeof result); \
    else FOR_LANES(l, mask) out[l] = result[l]; \
}

static inline f32 flush(f32 x) { return fabs(x) < 0x1p-126f ? copysign(0.0f, x) : x; }
static inline f64 upper_word(f64 x) { return as_f64(of_f64(x) >> 32 << 32); }

static inline u64 to_integer(f64 x, int bits, bool sign, int from) {
    u64 top = 1ul << (bits - 1), most = sign ? top - 1 : 2 * top - 1;
    if (x != x) return from == 64 || bits == 64 ? top : 0;
    return x >= (f64)most ? most : x >= 0 ? (u64)x : !sign ? 0 : x <= -(f64)top ? -top : (u64)(s64)x;
}

static inline u64 extract(u64 a, u32 first, u32 length, u32 bits, bool sign) {
    if (!length) return 0;
    if (first >= bits) return sign ? (s64)a >> 63 : 0;
    u32 end = MIN(first + length, bits), down = 64 - (end - first);
    return sign ? (u64)((s64)(a << (64 - end)) >> down) : a << (64 - end) >> down;
}

/* Each of four nibbles picks a byte, and its top bit asks for that byte's sign instead. */
static inline u32 permute(u64 bytes, u32 nibbles) {
    u32 result = 0;
    for (int k = 0; k < 4; k++, nibbles >>= 4) {
        s8 byte = bytes >> 8 * (nibbles & 7);
        result |= (u32)(u8)(nibbles & 8 ? byte >> 7 : byte) << 8 * k;
    }
    return result;
}

static void regroup(Warp *w) {
    u32 lowest = ~0u;
    FOR_LANES(l, w->active) w->pcs[l] = w->pc;
    FOR_LANES(l, w->live & ~w->parked) lowest = MIN(lowest, w->pcs[l]);
    if (lowest == ~0u) report(DIVERGENCE, w->pc, w->pcs[__builtin_ctz(w->live & ~w->active)], -1, 0);
    w->pc = lowest, w->active = LANES_WHERE(w->pcs[l] == lowest) & w->live, w->parked &= ~w->active;
}

/* Whether all 32 lanes are here. If not, these wait for the others. */
static inline bool gathered(Warp *w, const Instruction *i, u32 mask, u32 members) {
    if (w->active != w->live) return w->parked |= w->active, w->pc--, false;
    if ((mask & members) != ~0u) report(DIVERGENCE, SITE, -1, -1, 0);
    return true;
}

#define SHUFFLE(source) if (gathered(w, i, mask, IN(3)[0])) EACH(0, ({ \
    int b = IN(1)[l] & 31, segment = IN(2)[l] >> 8 & 31, last = (l & segment) | (IN(2)[l] & 31 & ~segment); \
    IN(0)[source]; }))

#define REDUCE(update) if (gathered(w, i, mask, IN(1)[0])) { \
    T a = IN(0)[0], b; \
    for (int l = 1; l < 32; l++) b = IN(0)[l], a = update; \
    EACH(0, a) \
}

static inline void load_matrices(Warp *w, const Instruction *i, u32 mask, bool transposed) {
    u16 rows[32][8];
    if (!gathered(w, i, mask, ~0u)) return;
    for (int l = 0; l < 8 * i->outputs; l++) {
        Place place = locate(w, i, true, IN(0)[l], 16);
        track(w, i, place, 16, ~0u, READ);
        memcpy(rows[l], place.region->bytes + place.offset, 16);
    }
    for (int k = 0; k < i->outputs; k++)
        EACH(k, transposed ? rows[8 * k + l % 4 * 2][l / 4] | (u32)rows[8 * k + l % 4 * 2 + 1][l / 4] << 16
                           : rows[8 * k + l / 4][l % 4 * 2] | (u32)rows[8 * k + l / 4][l % 4 * 2 + 1] << 16)
}

static void branch(Warp *w, const Instruction *i, u32 mask) {
    if (i->offset <= SITE) w->floor = MAX(w->issued, w->start); /* turns of a loop are issued in order */
    if (mask == w->active) { w->pc = i->offset; return; }
    FOR_LANES(l, mask) w->pcs[l] = i->offset;
    w->active &= ~mask;
}

static void branch_by_index(Warp *w, const Instruction *i, u32 mask) {
    FOR_LANES(l, mask) w->pcs[l] = w->pc + (u32)IN(0)[l];
    w->active &= ~mask;
}

static void warp_barrier(Warp *w, const Instruction *i, u32 mask) {
    if (gathered(w, i, mask, IN(0)[0])) w->synced = step, w->floor = MAX(w->issued, w->start);
}

/* Since its last barrier, a block has taken its longest chain, or the time to issue its instructions. */
static void catch_up(Block *b) {
    f64 issued = 0, busiest = 0;
    for (int k = MOVE + 1; k < KINDS; k++) {
        u64 count = b->counts[k] - b->at_barrier[k];
        issued += count * launch->interval[MOVE], busiest = MAX(busiest, count * launch->interval[k]);
    }
    memcpy(b->at_barrier, b->counts, sizeof b->counts);
    Time chain = b->time, busy = b->time + CYCLES(MAX(issued, busiest));
    for (int k = 0; k < launch->warps; k++) chain = MAX(chain, b->warps[k].issued);
    b->time = chain > busy ? chain : CYCLES(busy >> 64) + (u64)chain;
}

static void barrier(Warp *w, const Instruction *i, u32 mask) {
    Block *b = w->block;
    if (!gathered(w, i, mask, ~0u)) return;
    if (b->finished || (b->arrived && b->barrier_site != SITE))
        report(DIVERGENCE, SITE, b->arrived ? (s64)b->barrier_site : -1, -1, 0);
    b->barrier_site = SITE, w->waiting = w->yields = true;
    if (++b->arrived < launch->warps) return;
    if (b->has_acquired) join(b->known, b->acquired);
    catch_up(b);
    b->arrived = 0, b->synced = step, b->has_acquired = false, b->time += CYCLES(launch->latency[BARRIER]) + 1;
    for (Warp *each = b->warps; each < b->warps + launch->warps; each++)
        each->waiting = false, each->acquired = 0, each->floor = b->time;
}

static void leave(Warp *w, const Instruction *i, u32 mask) {
    w->live &= ~mask, w->active &= ~mask;
    if (w->live) return;
    if (w->block->arrived) report(DIVERGENCE, w->block->barrier_site, SITE, -1, 0);
    w->block->finished++, w->waiting = w->yields = true;
}

static Time latencies[KINDS];

static void run_warp(Warp *w, u64 quantum) {
    for (w->yields = false; !w->yields && quantum; quantum--) {
        if (w->active != w->live) regroup(w);
        const Instruction *i = launch->program + w->pc++;
        if (++step > (u64)launch->budget) report(HANG, SITE, -1, -1, 0);
        launch->executed[SITE]++, w->block->counts[i->kind]++;
        u32 mask = w->active;
        Time start = w->floor;
        if (i->guard >= 0) {
            const u64 *guard = w->registers[i->guard];
            mask &= LANES_WHERE(guard[l] & 1) ^ -i->negated, start = MAX(start, w->ready[i->guard]);
        }
        for (int k = i->outputs; k < i->count; k++)
            if (i->operands[k] >= 0) start = MAX(start, w->ready[i->operands[k]]);
        w->start = start, w->done = start + latencies[i->kind];
        if (i->kind == BRANCH) w->floor = start;
        if (i->kind != MOVE) w->issued = MAX(w->issued, start);
        if (!mask) continue;
        handlers[i->handler](w, i, mask);
        for (int k = 0; k < i->outputs; k++) w->ready[i->operands[k]] = w->done;
    }
}

/* A block takes over the memory and the clock of the one before it. Registers and shared memory start as NaN. */
static void start_block(Block *b, u32 id) {
    const s64 *grid = launch->grid;
    if (!b->known) {
        b->known = allocate(blocks * sizeof(Known)), b->acquired = allocate(blocks * sizeof(Known));
        b->shared = (Region){allocate(launch->shared), launch->shared, 0, allocate(launch->shared * sizeof(Cell))};
    }
    memset(b->known, 0, blocks * sizeof(Known)), memset(b->acquired, 0, blocks * sizeof(Known));
    memset(b->shared.bytes, 255, launch->shared), memset(b->shared.cells, 0, launch->shared * sizeof(Cell));
    b->id = id, b->finished = 0, b->synced = step, b->last_poll = -1;
    for (u32 k = 0; k < launch->warps; k++) {
        Warp *w = b->warps + k;
        if (!w->registers) w->registers = allocate(launch->slots * sizeof(Register));
        if (!w->ready) w->ready = allocate(launch->slots * sizeof(Time));
        *w = (Warp){b, w->registers, w->ready, .floor = b->time, .id = k, .live = ~0u, .active = ~0u};
        memset(w->registers, 255, launch->slots * sizeof(Register));
        for (int l = 0; l < 32; l++) {
            u64 special[] = {32 * k + l, l, 32 * launch->warps, id % grid[0], id / grid[0] % grid[1],
                             id / grid[0] / grid[1], grid[0], grid[1], grid[2]};
            for (int s = 0; s < 9 + launch->parameter_count; s++)
                w->registers[s][l] = s < 9 ? special[s] : launch->parameters[s - 9];
        }
    }
}

static u64 random_state;
static u64 draw(u64 limit) {
    random_state = random_state * 6364136223846793005ul + 1442695040888963407ul;
    return (random_state >> 33) % limit;
}

/* With a seed, blocks start in any order and run in bursts of any length. Without, the earliest in time goes next. */
static void schedule(void) {
    bool seeded = launch->seed >= 0;
    u64 count = MIN(blocks, (u64)launch->resident), started = 0;
    u32 *order = allocate(blocks * sizeof(u32));
    Block **running = allocate(count * sizeof(Block *));
    for (u64 k = 0, other; k < blocks; k++) other = seeded ? draw(k + 1) : k, order[k] = order[other], order[other] = k;
    for (; started < count; started++) start_block(running[started] = allocate(sizeof(Block)), order[started]);
    while (count) {
        u64 chosen = seeded ? draw(count) : 0;
        for (u64 k = 1; !seeded && k < count; k++) chosen = running[k]->time < running[chosen]->time ? k : chosen;
        Block *b = running[chosen];
        b->spins = false;
        for (u64 burst = seeded ? 1 << draw(draw(13) + 1) : launch->warps; burst && !b->spins; burst--) {
            u64 k = seeded ? draw(launch->warps) : 0;
            while (b->warps[k].waiting) k = (k + 1) % launch->warps;
            run_warp(b->warps + k, seeded ? 8 << draw(10) : 1 << 20);
            if (b->finished == launch->warps || (!seeded && b->synced == step)) break;
        }
        if (!seeded && b->spins) b->time = MAX(b->time, b->warps[b->last_poll % 32].done - TRIP);
        if (b->finished < launch->warps) continue;
        catch_up(b);
        if ((s64)(b->time >> 64) >= launch->cycles)
            launch->cycles = b->time >> 64, launch->trips = (u32)(b->time >> 32), launch->barriers = (u32)b->time;
        if (started < blocks) start_block(b, order[started++]);
        else running[chosen] = running[--count];
    }
}

void simulate(Launch *given) {
    launch = given, step = 0, random_state = given->seed, blocks = given->grid[0] * given->grid[1] * given->grid[2];
    for (int k = 0; k < KINDS; k++) latencies[k] = CYCLES(launch->latency[k]);
    regions = allocate(launch->storage_count * sizeof(Region));
    for (s64 k = 0; k < launch->storage_count; k++) {
        Storage each = launch->storages[k];
        Cell *cells = allocate(((each.size >> each.shift) + 1) * sizeof(Cell));
        regions[k] = (Region){(u8 *)each.start, each.size, each.shift, cells};
    }
    if (!setjmp(stop)) schedule();
    for (void **next; allocations; allocations = next) next = *allocations, free(allocations);
}
