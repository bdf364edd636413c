/* Prints a book's state and touch, as docs/layout.md describes it.
 *   cc -O2 -o reader reader.c && ./reader demo nasdaq AAPL
 */
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <time.h>

enum { VERSION = 1, DEAD_NS = 400000000, OWNER_DIED = 1 << 30, TRIES = 1000000, STALE = 0, HEAD_BYTES = 40, LEVEL_BYTES = 40, MAX_DEPTH = 1000 };

typedef struct { char magic[8]; uint32_t version, regions, description_bytes, pid; uint64_t generation, reserved[4], heartbeat, progress; uint32_t life, rest[11]; } Header;
typedef struct { char name[16]; uint64_t offset, count; uint32_t stride, record_bytes; } Region;
typedef struct { uint32_t instrument; uint8_t size_decimals, listed, channel, reserved; char symbol[48]; } Instrument;
typedef struct { uint32_t instrument; uint8_t state, reserved[3]; uint64_t seq; int64_t times[3], levels[5 * MAX_DEPTH]; } Image;

static const char *base;

static const Region *find_region(const char *name) {
    const Region *directory = (const Region *)(base + sizeof(Header));
    for (uint32_t i = 0; i < ((const Header *)base)->regions; i++)
        if (strncmp(directory[i].name, name, sizeof directory[i].name) == 0) return &directory[i];
    return NULL;
}

/* Copy, then check that the writer did not touch the row meanwhile. */
static int read_row(const Region *table, uint64_t row, void *out) {
    const uint64_t *version = (const uint64_t *)(base + table->offset + row * table->stride);
    for (int try = 0; try < TRIES; try++) {
        uint64_t before = __atomic_load_n(version, __ATOMIC_ACQUIRE);
        memcpy(out, version + 1, table->record_bytes);
        __atomic_thread_fence(__ATOMIC_ACQUIRE);
        if (before % 2 == 0 && __atomic_load_n(version, __ATOMIC_RELAXED) == before) return 1;
    }
    return 0;
}

/* The clock is read last, so that a heartbeat in its future can only be another clock's. */
static int writer_is_alive(void) {
    const Header *header = (const Header *)base;
    if (__atomic_load_n(&header->life, __ATOMIC_ACQUIRE) & OWNER_DIED) return 0;
    int64_t heartbeat = __atomic_load_n(&header->heartbeat, __ATOMIC_ACQUIRE);
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    int64_t age = now.tv_sec * 1000000000LL + now.tv_nsec - heartbeat;
    return heartbeat != 0 && age >= 0 && age < DEAD_NS;
}

int main(int argc, char **argv) {
    if (argc != 4) return fprintf(stderr, "usage: %s NAME FEED SYMBOL\n", argv[0]), 2;
    char name[256];
    snprintf(name, sizeof name, "/fh.%s.%s", argv[1], argv[2]);
    struct stat file;
    int fd = shm_open(name, O_RDONLY, 0);
    if (fd < 0 || fstat(fd, &file) || (base = mmap(NULL, file.st_size, PROT_READ, MAP_SHARED, fd, 0)) == MAP_FAILED)
        return perror(name), 1;
    if (memcmp(base, "RINGBUF", 8) || ((const Header *)base)->version != VERSION)
        return fprintf(stderr, "%s is not a segment of version %d\n", name, VERSION), 1;

    const Region *instruments = find_region("instruments"), *books = find_region("books");
    uint64_t count = __atomic_load_n((const uint64_t *)(base + find_region("counters")->offset), __ATOMIC_ACQUIRE);
    for (uint64_t row = 0; row < count; row++) {
        Instrument instrument;
        if (!read_row(instruments, row, &instrument) || strncmp(instrument.symbol, argv[3], sizeof instrument.symbol)) continue;
        static Image image;
        int alive = writer_is_alive(); /* before the copy */
        if (!read_row(books, row, &image) || !alive) image.state = STALE;
        int depth = (books->record_bytes - HEAD_BYTES) / LEVEL_BYTES;
        const int64_t *level = image.levels;
        printf("state %d bid %" PRId64 " x %" PRId64 " ask %" PRId64 " x %" PRId64 "\n", image.state,
               level[0], level[depth], level[2 * depth], level[3 * depth]);
        return 0;
    }
    return fprintf(stderr, "%s has no symbol %s\n", name, argv[3]), 1;
}
