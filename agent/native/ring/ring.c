/* The agent's end of bpf/batch.h: reads every record exactly once, from the perf rings and from
 * the batches that are still filling. */
#include <errno.h>
#include <linux/perf_event.h>
#include <sched.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "layout.h"

#define LOAD(word) __atomic_load_n(&(word), __ATOMIC_ACQUIRE)

/* A batch as perf frames it: the raw sample's size lies where the batch has `unsent`. */
struct sample {
    struct perf_event_header header;
    struct vpm_batch batch;
};

struct cpu {
    struct perf_event_mmap_page *page; /* NULL for a CPU that is offline */
    __u64 size;
    __u64 head; /* where this round stops */
    __u64 delivered[VPM_DIRECTIONS];
    __u64 staged_end[VPM_DIRECTIONS];
    struct vpm_batch staged[VPM_DIRECTIONS];
};

struct reader {
    struct vpm_shared *shared;
    int cpu_count, next_cpu;
    struct cpu cpus[];
};

/* vpm/capture/kernel/datapath.py mirrors it. */
struct output {
    struct vpm_record *records; /* [direction][capacity] */
    __u8 *marks;                /* [direction][capacity] */
    __u64 capacity;
    __s64 offset_ns; /* added to every time */
    __u64 filled[VPM_DIRECTIONS];
    __u64 any_marks[VPM_DIRECTIONS];
};

long ring_bpf(int command, void *attributes, unsigned size)
{
    return syscall(SYS_bpf, command, attributes, size);
}

struct reader *ring_new(struct vpm_shared *shared, int cpu_count)
{
    struct reader *reader = calloc(1, sizeof *reader + cpu_count * sizeof(struct cpu));
    if (reader) {
        reader->shared = shared;
        reader->cpu_count = cpu_count;
    }
    return reader;
}

void ring_unmap(struct reader *reader, int number)
{
    struct cpu *cpu = &reader->cpus[number];

    if (cpu->page)
        munmap(cpu->page, getpagesize() + cpu->size);
    cpu->page = NULL;
}

void ring_free(struct reader *reader)
{
    for (int cpu = 0; cpu < reader->cpu_count; cpu++)
        ring_unmap(reader, cpu);
    free(reader);
}

/* Returns the ring's descriptor, which is readable from a quarter full, or -1 with errno set. */
int ring_open(struct reader *reader, int cpu, __u64 size)
{
    struct perf_event_attr attributes = {
        .size = sizeof attributes,
        .type = PERF_TYPE_SOFTWARE,
        .config = PERF_COUNT_SW_BPF_OUTPUT,
        .sample_type = PERF_SAMPLE_RAW,
        .sample_period = 1,
        .watermark = 1,
        .wakeup_watermark = size / 4,
    };
    int descriptor = syscall(SYS_perf_event_open, &attributes, -1, cpu, -1, PERF_FLAG_FD_CLOEXEC);
    if (descriptor < 0)
        return -1;
    void *page = mmap(0, getpagesize() + size, PROT_READ | PROT_WRITE, MAP_SHARED, descriptor, 0);
    if (page == MAP_FAILED) {
        /* Told apart from a refusal of the event itself: this is the limit on locked memory. */
        int error = errno == EPERM ? ENOMEM : errno;
        close(descriptor);
        errno = error;
        return -1;
    }
    reader->cpus[cpu].page = page;
    reader->cpus[cpu].size = size;
    return descriptor;
}

/* Starts a round of reading. Returns the time before which this round has every packet: `limit_ns`,
 * which must be past, or less if some CPU is in the middle of an earlier packet. */
__u64 ring_begin(struct reader *reader, __u64 limit_ns)
{
    struct vpm_stage *stage = reader->shared->stages;

    reader->next_cpu = 0;
    for (struct cpu *cpu = reader->cpus; cpu < reader->cpus + reader->cpu_count; cpu++) {
        for (int direction = 0; direction < VPM_DIRECTIONS; direction++, stage++) {
            if (LOAD(stage->turn) & 1) {
                __u64 time_ns = LOAD(stage->time_ns);
                limit_ns = time_ns < limit_ns ? time_ns : limit_ns;
            }
            __u64 first = LOAD(stage->batch.first), end = LOAD(stage->recorded);
            cpu->staged_end[direction] = 0;
            if (end == cpu->delivered[direction] || end - first > VPM_BATCH_RECORDS)
                continue;
            memcpy(cpu->staged[direction].records, stage->batch.records,
                   (end - first) * sizeof(struct vpm_record));
            __atomic_thread_fence(__ATOMIC_ACQUIRE);
            /* If the batch has moved on meanwhile, the copy is spoilt, but the ring has it. */
            if (LOAD(stage->batch.first) == first) {
                cpu->staged[direction].first = first;
                cpu->staged[direction].direction = direction;
                cpu->staged_end[direction] = end;
            }
        }
        if (cpu->page)
            cpu->head = LOAD(cpu->page->data_head);
    }
    return limit_ns;
}

/* Hands over the batch's records up to number `end` that are new. False if there is no room. */
static int deliver(struct cpu *cpu, const struct vpm_batch *batch, __u64 end, struct output *out)
{
    int direction = batch->direction;
    __u64 start = cpu->delivered[direction];

    if (end <= start)
        return 1;
    if (out->filled[direction] + end - start > out->capacity)
        return 0;
    const struct vpm_record *restrict from = batch->records + (start - batch->first);
    struct vpm_record *restrict to =
        out->records + direction * out->capacity + out->filled[direction];
    __u8 *restrict marks = out->marks + direction * out->capacity + out->filled[direction];
    __u64 any_marks = 0, offset_ns = out->offset_ns;
    for (__u64 index = 0; index < end - start; index++) {
        to[index] = from[index];
        to[index].time_ns = from[index].time_ns % (1ULL << VPM_MARKS_SHIFT) + offset_ns;
        any_marks |= marks[index] = from[index].time_ns >> VPM_MARKS_SHIFT;
    }
    out->any_marks[direction] |= any_marks;
    out->filled[direction] += end - start;
    cpu->delivered[direction] = end;
    return 1;
}

static int read_ring(struct cpu *cpu, struct output *out)
{
    const char *data = (const char *)cpu->page + cpu->page->data_offset;
    struct sample joined;

    for (__u64 tail = cpu->page->data_tail; tail != cpu->head;) {
        __u64 at = tail & (cpu->size - 1), before_end = cpu->size - at;
        const struct sample *sample = (const struct sample *)(data + at);
        if (sample->header.type == PERF_RECORD_SAMPLE) {
            if (before_end < sizeof joined) {
                memcpy(&joined, sample, before_end);
                memcpy((char *)&joined + before_end, data, sizeof joined - before_end);
                sample = &joined;
            }
            if (!deliver(cpu, &sample->batch, sample->batch.first + VPM_BATCH_RECORDS, out))
                return 0;
        }
        tail += sample->header.size;
        __atomic_store_n(&cpu->page->data_tail, tail, __ATOMIC_RELEASE);
    }
    return 1;
}

/* Copies records out. True once the round is complete. */
int ring_read(struct reader *reader, struct output *out)
{
    for (int direction = 0; direction < VPM_DIRECTIONS; direction++)
        out->filled[direction] = out->any_marks[direction] = 0;
    for (; reader->next_cpu < reader->cpu_count; reader->next_cpu++) {
        struct cpu *cpu = &reader->cpus[reader->next_cpu];
        if (cpu->page && !read_ring(cpu, out))
            return 0;
        for (int direction = 0; direction < VPM_DIRECTIONS; direction++) {
            __u64 end = cpu->staged_end[direction];
            if (end && !deliver(cpu, &cpu->staged[direction], end, out))
                return 0;
        }
    }
    return 1;
}

/* The packets that have ever left no record. */
__u64 ring_spilled(const struct reader *reader)
{
    __u64 total = 0;

    for (int index = 0; index < reader->cpu_count * VPM_DIRECTIONS; index++)
        total += LOAD(reader->shared->stages[index].spilled);
    return total;
}

/* How often any CPU has found no ring that works. */
__u64 ring_misses(const struct reader *reader)
{
    __u64 total = 0;

    for (int index = 0; index < reader->cpu_count * VPM_DIRECTIONS; index++)
        total += LOAD(reader->shared->stages[index].counters[VPM_COUNT_RING_MISSING]);
    return total;
}

/* Waits for the packets that are already in hand, which takes microseconds. */
void ring_settle(struct reader *reader)
{
    for (int index = 0; index < reader->cpu_count * VPM_DIRECTIONS; index++) {
        struct vpm_stage *stage = &reader->shared->stages[index];
        __u64 turn = __atomic_load_n(&stage->turn, __ATOMIC_SEQ_CST);
        while (turn & 1 && LOAD(stage->turn) == turn)
            sched_yield();
    }
}

/* Sends spills to the other map, and returns the index of the one that now has no writer. */
int ring_turn_epoch(struct reader *reader)
{
    __u64 former = __atomic_fetch_add(&reader->shared->epoch, 1, __ATOMIC_SEQ_CST);

    ring_settle(reader);
    return former & 1;
}
