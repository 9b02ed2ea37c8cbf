import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.ByteArrayOutputStream;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.math.BigInteger;
import java.nio.ByteBuffer;
import java.time.Duration;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.HashSet;
import java.util.List;
import java.util.Map;
import java.util.Properties;
import java.util.Set;
import java.util.concurrent.CountDownLatch;
import org.apache.avro.Schema;
import org.apache.avro.generic.GenericData;
import org.apache.avro.generic.GenericRecord;
import org.apache.avro.io.BinaryDecoder;
import org.apache.avro.io.BinaryEncoder;
import org.apache.avro.io.DatumReader;
import org.apache.avro.io.DatumWriter;
import org.apache.avro.io.DecoderFactory;
import org.apache.avro.io.EncoderFactory;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.StreamsConfig;
import org.apache.kafka.streams.Topology;
import org.apache.kafka.streams.processor.PunctuationType;
import org.apache.kafka.streams.processor.api.ContextualProcessor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.Stores;

/**
 * Bars of five intervals and each contract's latest quote, by the rules of plain_bars.py. Prints quotes a second.
 *
 * It is tuned as a team that wants speed would tune it. It uses the Processor API and one thread, keeps its
 * working set on the heap, and reads only the fields that it needs, with Avro's fast reader. Changed keys and
 * their logged state go out once a second, exactly once, in large batches.
 */
public class StreamsBars {
    static final long MINUTE = 60_000_000;
    static final List<String> INTERVALS = List.of("1m", "5m", "15m", "60m", "1d");
    static final long[] MICROS = {MINUTE, 5 * MINUTE, 15 * MINUTE, 60 * MINUTE, 375 * MINUTE};
    static final List<String> IDENTITY =
        List.of("source", "trade_date", "instrument", "symbol", "expiry_date", "strike_price", "option_type", "instrument_type");
    static final Set<String> FIGURES =
        Set.of("market_type", "ts_event", "last_price", "total_quantity", "total_turnover", "open_price", "high_price", "low_price");

    static final CountDownLatch finished = new CountDownLatch(1);
    static final Set<Bars> tasksDone = new HashSet<>();
    static JsonNode job;
    static long quotesRead;
    static long quotesInAll;
    static long firstQuoteAt;

    static final class Bar {
        long start = -1;
        long open, high, low, close, volume, turnover;
    }

    static final class Contract {
        final String name;
        final GenericRecord output;
        final Bar[] bars = {new Bar(), new Bar(), new Bar(), new Bar(), new Bar()};
        long quantity, turnover, time, dayHigh, dayLow;
        byte[] unpublishedQuote;
        boolean hasTraded;

        Contract(String name, GenericRecord output) {
            this.name = name;
            this.output = output;
        }
    }

    static final class Bars extends ContextualProcessor<String, byte[], String, byte[]> {
        final Schema barSchema = new Schema.Parser().parse(job.get("bar_schema").toString());
        final long sessionOpen = job.get("open_ms").asLong() * 1000;
        final byte[] frame = ByteBuffer.allocate(5).put((byte) 0).putInt(job.get("bar_schema_id").asInt()).array();
        final Map<String, Contract> contracts = new HashMap<>();
        final List<Contract> changed = new ArrayList<>();
        final ByteArrayOutputStream buffer = new ByteArrayOutputStream();
        DatumReader<GenericRecord> figures, identity;
        DatumWriter<GenericRecord> writer;
        GenericRecord quote;
        BinaryDecoder decoder;
        BinaryEncoder encoder;
        KeyValueStore<String, byte[]> saved;

        @Override
        @SuppressWarnings("unchecked")
        public void init(ProcessorContext<String, byte[]> context) {
            super.init(context);
            GenericData avro = new GenericData().setFastReaderEnabled(true);
            Schema written = new Schema.Parser().parse(job.get("schema").toString());
            figures = avro.createDatumReader(written, projection(written, FIGURES));
            identity = avro.createDatumReader(written, projection(written, Set.copyOf(IDENTITY)));
            writer = avro.createDatumWriter(barSchema);
            saved = context.getStateStore("contracts");
            context.schedule(Duration.ofSeconds(1), PunctuationType.WALL_CLOCK_TIME, now -> publishChanges());
        }

        @Override
        public void process(Record<String, byte[]> input) {
            if (quotesRead++ == 0) {
                firstQuoteAt = System.nanoTime();
            }
            quote = read(figures, input.value(), quote);
            if (quote.get("market_type").toString().equals("N")) {
                Contract contract = contracts.computeIfAbsent(input.key(), name -> newContract(name, input.value()));
                if (contract.unpublishedQuote == null) {
                    changed.add(contract);
                }
                contract.unpublishedQuote = input.value();
                if ((Long) quote.get("total_quantity") > contract.quantity) {
                    addTrade(contract);
                }
            }
        }

        void addTrade(Contract contract) {
            long price = units("last_price");
            long first = contract.quantity == 0 ? units("open_price") : price;
            long dayHigh = units("high_price");
            long dayLow = units("low_price");
            long high = Math.max(Math.max(price, first), dayHigh == contract.dayHigh ? price : dayHigh);
            long low = Math.min(Math.min(price, first), dayLow == contract.dayLow ? price : dayLow);
            long quantity = (Long) quote.get("total_quantity");
            long turnover = units("total_turnover");
            contract.time = Math.min(Math.max((Long) quote.get("ts_event") - sessionOpen, contract.time), MICROS[4] - 1);
            for (int interval = 0; interval < MICROS.length; interval++) {
                Bar bar = contract.bars[interval];
                long start = contract.time - contract.time % MICROS[interval];
                if (start != bar.start) {
                    if (bar.start >= 0) {
                        publishBar(contract, interval, true);
                    }
                    bar.start = start;
                    bar.open = first;
                    bar.high = high;
                    bar.low = low;
                    bar.volume = bar.turnover = 0;
                }
                bar.high = Math.max(bar.high, high);
                bar.low = Math.min(bar.low, low);
                bar.close = price;
                bar.volume += quantity - contract.quantity;
                bar.turnover += turnover - contract.turnover;
            }
            contract.quantity = quantity;
            contract.turnover = turnover;
            contract.dayHigh = dayHigh;
            contract.dayLow = dayLow;
            contract.hasTraded = true;
        }

        void publishChanges() {
            for (Contract contract : changed) {
                forward("latest", contract.name, contract.unpublishedQuote);
                contract.unpublishedQuote = null;
                if (contract.hasTraded) {
                    for (int interval = 0; interval < MICROS.length; interval++) {
                        publishBar(contract, interval, false);
                    }
                    saved.put(contract.name, state(contract));
                    contract.hasTraded = false;
                }
            }
            changed.clear();
            if (quotesRead == quotesInAll && tasksDone.add(this) && tasksDone.size() == job.get("partitions").asInt()) {
                finished.countDown();
            }
        }

        void publishBar(Contract contract, int interval, boolean isClosed) {
            Bar bar = contract.bars[interval];
            GenericRecord output = contract.output;
            output.put("interval", INTERVALS.get(interval));
            output.put("start", sessionOpen + bar.start);
            output.put("end", sessionOpen + bar.start + MICROS[interval]);
            output.put("open", decimal(bar.open));
            output.put("high", decimal(bar.high));
            output.put("low", decimal(bar.low));
            output.put("close", decimal(bar.close));
            output.put("volume", bar.volume);
            output.put("turnover", decimal(bar.turnover));
            output.put("closed", isClosed);
            output.put("version", quotesRead);
            buffer.reset();
            buffer.writeBytes(frame);
            encoder = EncoderFactory.get().binaryEncoder(buffer, encoder);
            try {
                writer.write(output, encoder);
                encoder.flush();
            } catch (IOException error) {
                throw new UncheckedIOException(error);
            }
            forward("bars." + INTERVALS.get(interval), contract.name + "|" + bar.start, buffer.toByteArray());
        }

        void forward(String sink, String key, byte[] value) {
            context().forward(new Record<>(key, value, context().currentSystemTimeMs()), sink);
        }

        Contract newContract(String name, byte[] value) {
            GenericRecord named = read(identity, value, null);
            GenericRecord output = new GenericData.Record(barSchema);
            IDENTITY.forEach(field -> output.put(field, named.get(field)));
            output.put("partial", false);
            return new Contract(name, output);
        }

        GenericRecord read(DatumReader<GenericRecord> reader, byte[] value, GenericRecord reused) {
            decoder = DecoderFactory.get().binaryDecoder(value, frame.length, value.length - frame.length, decoder);
            try {
                return reader.read(reused, decoder);
            } catch (IOException error) {
                throw new UncheckedIOException(error);
            }
        }

        long units(String field) {
            ByteBuffer bytes = (ByteBuffer) quote.get(field);
            return new BigInteger(bytes.array(), 0, bytes.limit()).longValue();
        }
    }

    static Schema projection(Schema whole, Set<String> names) {
        List<Schema.Field> fields = whole.getFields().stream()
            .filter(field -> names.contains(field.name()))
            .map(field -> new Schema.Field(field, field.schema()))
            .toList();
        return Schema.createRecord(whole.getName(), null, whole.getNamespace(), false, fields);
    }

    static ByteBuffer decimal(long units) {
        return ByteBuffer.wrap(BigInteger.valueOf(units).toByteArray());
    }

    static byte[] state(Contract contract) {
        ByteBuffer state = ByteBuffer.allocate(Long.BYTES * (5 + 7 * MICROS.length));
        state.putLong(contract.quantity).putLong(contract.turnover).putLong(contract.time);
        state.putLong(contract.dayHigh).putLong(contract.dayLow);
        for (Bar bar : contract.bars) {
            state.putLong(bar.start).putLong(bar.open).putLong(bar.high).putLong(bar.low).putLong(bar.close);
            state.putLong(bar.volume).putLong(bar.turnover);
        }
        return state.array();
    }

    public static void main(String[] arguments) throws Exception {
        job = new ObjectMapper().readTree(arguments[0]);
        quotesInAll = job.get("quotes").asLong();
        Topology topology = new Topology()
            .addSource("quotes", Serdes.String().deserializer(), Serdes.ByteArray().deserializer(), job.get("input").asText())
            .addProcessor("bars", Bars::new, "quotes")
            .addStateStore(
                Stores.keyValueStoreBuilder(Stores.inMemoryKeyValueStore("contracts"), Serdes.String(), Serdes.ByteArray()), "bars");
        for (JsonNode sink : job.get("sinks")) {
            String topic = job.get("output").asText() + "." + sink.asText();
            topology.addSink(sink.asText(), topic, Serdes.String().serializer(), Serdes.ByteArray().serializer(), "bars");
        }
        Properties settings = new Properties();
        settings.put(StreamsConfig.APPLICATION_ID_CONFIG, job.get("group").asText());
        settings.put(StreamsConfig.BOOTSTRAP_SERVERS_CONFIG, job.get("servers").asText());
        settings.put(StreamsConfig.STATE_DIR_CONFIG, job.get("folder").asText());
        settings.put(StreamsConfig.PROCESSING_GUARANTEE_CONFIG, StreamsConfig.EXACTLY_ONCE_V2);
        settings.put(StreamsConfig.COMMIT_INTERVAL_MS_CONFIG, 1000);
        settings.put(StreamsConfig.producerPrefix("batch.size"), 256 << 10);
        settings.put(StreamsConfig.consumerPrefix("max.poll.records"), 5000);
        try (KafkaStreams streams = new KafkaStreams(topology, settings)) {
            streams.start();
            finished.await();
        } // closing commits
        System.out.println(quotesRead / ((System.nanoTime() - firstQuoteAt) / 1e9));
    }
}
