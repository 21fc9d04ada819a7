// Turns the null device `net_null0` of any DPDK program into a NIC that receives frames to a great
// many names, and counts and samples what the program sends on its other devices.
//
// Load it with LD_PRELOAD. CONCISE_NIC names a file that holds a `struct shared`, through which
// benches/suite/nic.py gives the traffic and reads the results.
//
// Each frame is made as it is received, so the names take no memory and come in a random order.
#include <dlfcn.h>
#include <fcntl.h>
#include <stdbool.h>
#include <sys/mman.h>

#include <rte_cycles.h>
#include <rte_ethdev.h>

enum {
    PORTS = 8,
    QUEUES = 2,
    HEADERS = 128,
    SAMPLES = 64,
    BURSTS_A_SAMPLE = 1024,
    // A frame waits behind this many others, as in a NIC's ring. Otherwise a program would get back
    // the mbufs that it has just freed.
    RING = 512,
    OUTPUTS = 4,
};

struct traffic {
    uint8_t headers[HEADERS];
    uint32_t headers_len;
    uint32_t frame_len;
    uint32_t names;
    // The offsets of the four bytes that vary, and of an IPv4 checksum that covers them, or 0.
    uint32_t name_at;
    uint32_t checksum_at;
    // The sum of that IPv4 header without those four bytes.
    uint32_t fixed_sum;
    // Whether the source MAC varies too.
    uint32_t has_stations;
    // If this is not 0, frames come singly and this many microseconds apart.
    uint32_t gap;
    // If this is not 0, every frame that is sent is checked as benches/suite/churn.py describes.
    uint32_t is_checked;
} __rte_cache_aligned;

struct sample {
    uint8_t headers[HEADERS];
    uint32_t frame_len;
    // For a single frame, the time for which the program had it.
    uint32_t nanoseconds;
};

struct tally {
    uint64_t frames;
    uint64_t bursts;
    // Of the checked frames, those that left by their second port, and by a wrong one.
    uint64_t moved;
    uint64_t misdelivered;
    struct sample samples[SAMPLES];
} __rte_cache_aligned;

struct shared {
    struct traffic traffic;
    struct tally received[QUEUES];
    struct tally sent[PORTS][QUEUES];
};

struct queue {
    struct rte_mbuf *ring[RING];
    uint64_t random;
    uint32_t head;
} __rte_cache_aligned;

static struct shared *shared;
static struct queue queues[QUEUES];
static uint64_t last_arrival;
static uint64_t ticks_a_microsecond;
static void (*free_mbufs)(struct rte_mbuf **mbufs, unsigned count);

// A function of DPDK. Linking with DPDK would load it before VPP is ready for that.
#define DPDK(function) ((typeof(&(function)))dlsym(dlopen("librte_ethdev.so", RTLD_NOW), #function))

// The four bytes of the name that 32 random bits pick. jobs.py has the same function.
static inline uint32_t name(uint32_t random, uint64_t names)
{
    uint32_t index = random * names >> 32;

    return rte_cpu_to_be_32(0x20000000U | (index * 0x9e3779b1U & 0x1fffffffU));
}

static __rte_always_inline void fill(struct rte_mbuf *mbuf, const struct traffic *traffic, uint64_t random)
{
    uint8_t *bytes = rte_pktmbuf_mtod(mbuf, uint8_t *);
    uint32_t value = name(random >> 32, traffic->names);

    rte_mov64(bytes, traffic->headers);
    if (traffic->headers_len > 64)
        rte_mov64(bytes + 64, traffic->headers + 64);
    *(unaligned_uint32_t *)(bytes + traffic->name_at) = value;
    if (traffic->checksum_at) {
        uint32_t sum = traffic->fixed_sum + (value & 0xffff) + (value >> 16);

        sum = (sum & 0xffff) + (sum >> 16);
        *(unaligned_uint16_t *)(bytes + traffic->checksum_at) = ~(sum + (sum >> 16));
    }
    if (traffic->has_stations)
        *(unaligned_uint32_t *)(bytes + 8) = name(random >> 8, traffic->names);
    mbuf->data_len = traffic->frame_len;
    mbuf->pkt_len = traffic->frame_len;
}

static inline uint64_t next_random(uint64_t random)
{
    return random * 6364136223846793005ULL + 1442695040888963407ULL;
}

static uint16_t receive_singly(struct queue *queue, struct rte_mbuf **mbufs, uint16_t count)
{
    uint64_t gap = ticks_a_microsecond * shared->traffic.gap;
    uint16_t kept = count > 0 && rte_rdtsc() - last_arrival > gap;

    free_mbufs(mbufs + kept, count - kept);
    if (kept) {
        queue->random = next_random(queue->random);
        fill(mbufs[0], &shared->traffic, queue->random);
        last_arrival = rte_rdtsc_precise();
    }
    return kept;
}

static uint16_t receive_burst(struct queue *queue, struct rte_mbuf **mbufs, uint16_t count)
{
    const struct traffic traffic = shared->traffic;
    uint64_t random = queue->random;
    uint32_t head = queue->head;
    uint16_t ready = 0;

    for (uint16_t i = 0; i < count; i++) {
        struct rte_mbuf *oldest = queue->ring[head % RING];

        random = next_random(random);
        fill(mbufs[i], &traffic, random);
        queue->ring[head++ % RING] = mbufs[i];
        if (oldest)
            mbufs[ready++] = oldest;
    }
    queue->random = random;
    queue->head = head;
    return ready;
}

static uint16_t on_receive(uint16_t port __rte_unused, uint16_t index, struct rte_mbuf **mbufs,
                           uint16_t count, uint16_t room __rte_unused, void *context __rte_unused)
{
    if (shared->traffic.gap)
        count = receive_singly(&queues[index], mbufs, count);
    else
        count = receive_burst(&queues[index], mbufs, count);
    shared->received[index].frames += count;
    return count;
}

static void check(struct tally *tally, uint32_t port, struct rte_mbuf **mbufs, uint16_t count)
{
    uint32_t name_at = shared->traffic.name_at;

    for (uint16_t i = 0; i < count; i++) {
        uint32_t value = *rte_pktmbuf_mtod_offset(mbufs[i], const unaligned_uint32_t *, name_at);
        // This factor undoes the one in `name`.
        uint32_t index = rte_be_to_cpu_32(value) * 0x0e8b2f51U & 0x1fffffffU;
        bool is_moved = (index & OUTPUTS) && port == 1 + (index + 1) % OUTPUTS;

        tally->moved += is_moved;
        tally->misdelivered += !is_moved && port != 1 + index % OUTPUTS;
    }
}

static uint16_t on_transmit(uint16_t port, uint16_t index, struct rte_mbuf **mbufs, uint16_t count,
                            void *context __rte_unused)
{
    struct tally *tally = &shared->sent[port][index];
    uint64_t period = shared->traffic.gap ? 1 : BURSTS_A_SAMPLE;

    tally->frames += count;
    if (shared->traffic.is_checked)
        check(tally, port, mbufs, count);
    if (count > 0 && (tally->bursts++ & (period - 1)) == 0) {
        uint64_t ticks = rte_rdtsc_precise() - last_arrival;
        uint64_t number = tally->bursts / period;
        struct sample *sample = &tally->samples[number % SAMPLES];
        const struct rte_mbuf *mbuf = mbufs[number % count];

        rte_mov128(sample->headers, rte_pktmbuf_mtod(mbuf, const uint8_t *));
        sample->frame_len = mbuf->pkt_len;
        sample->nanoseconds = ticks * 1000 / ticks_a_microsecond;
    }
    return count;
}

static void set_up(void)
{
    const char *path = getenv("CONCISE_NIC");
    int file = path ? open(path, O_RDWR) : -1;

    shared = mmap(NULL, sizeof(*shared), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    if (shared == MAP_FAILED) {
        perror("the file that CONCISE_NIC names");
        abort();
    }
    ticks_a_microsecond = DPDK(rte_get_tsc_hz)() / 1000000;
    free_mbufs = DPDK(rte_pktmbuf_free_bulk);
}

static void add_callbacks(uint16_t port)
{
    char device[RTE_ETH_NAME_MAX_LEN];
    bool is_input = DPDK(rte_eth_dev_get_name_by_port)(port, device) == 0 && !strcmp(device, "net_null0");

    // Adding a callback fails, and does no harm, for a queue that the port lacks.
    for (int index = 0; index < QUEUES; index++) {
        if (is_input) {
            queues[index].random = index + 1;
            DPDK(rte_eth_add_rx_callback)(port, index, on_receive, NULL);
        } else {
            DPDK(rte_eth_add_tx_callback)(port, index, on_transmit, NULL);
        }
    }
}

// The program calls this in place of DPDK's function.
int rte_eth_dev_start(uint16_t port)
{
    static bool has_callbacks[PORTS];

    if (!shared)
        set_up();
    if (port < PORTS && !has_callbacks[port]) {
        has_callbacks[port] = true;
        add_callbacks(port);
    }
    return DPDK(rte_eth_dev_start)(port);
}
