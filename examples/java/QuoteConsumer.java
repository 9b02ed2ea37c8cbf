import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.IOException;
import java.io.InputStream;
import java.io.UncheckedIOException;
import java.net.URI;
import java.nio.ByteBuffer;
import java.time.Duration;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import org.apache.avro.Conversions;
import org.apache.avro.Schema;
import org.apache.avro.data.TimeConversions;
import org.apache.avro.generic.GenericData;
import org.apache.avro.generic.GenericDatumReader;
import org.apache.avro.generic.GenericRecord;
import org.apache.avro.io.DecoderFactory;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.serialization.ByteArrayDeserializer;
import org.apache.kafka.common.serialization.StringDeserializer;

/**
 * Reads quotes with Apache's Kafka and Avro libraries alone. In this folder:
 *
 * <pre>
 * mvn dependency:copy-dependencies
 * java -cp 'target/dependency/*' QuoteConsumer.java 127.0.0.1:9092 http://127.0.0.1:8081 nse.fo.quote 10
 * </pre>
 */
public class QuoteConsumer {
  /** A zero, then a four-byte schema id. */
  private static final int FRAME_SIZE = 5;

  private final String registry;
  private final GenericData model = new GenericData();
  private final Map<Integer, GenericDatumReader<GenericRecord>> readers = new HashMap<>();
  /** By source and trade date, the raw offset up to which its records are withdrawn. */
  private final Map<String, Long> withdrawn = new HashMap<>();

  QuoteConsumer(String registry) {
    this.registry = registry;
    model.addLogicalTypeConversion(new Conversions.DecimalConversion());
    model.addLogicalTypeConversion(new TimeConversions.DateConversion());
    model.addLogicalTypeConversion(new TimeConversions.TimestampMicrosConversion());
  }

  public static void main(String[] arguments) throws IOException {
    if (arguments.length != 4) {
      System.err.println("usage: QuoteConsumer SERVERS REGISTRY_URL TOPIC COUNT");
      System.exit(2);
    }
    new QuoteConsumer(arguments[1]).show(arguments[0], arguments[2], Integer.parseInt(arguments[3]));
  }

  void show(String servers, String topic, int count) throws IOException {
    // Java's default reads aborted records, so what a dying decoder wrote would come twice.
    Map<String, Object> settings =
        Map.of("bootstrap.servers", servers, "isolation.level", "read_committed", "auto.offset.reset", "earliest");
    try (var consumer = new KafkaConsumer<>(settings, new StringDeserializer(), new ByteArrayDeserializer())) {
      // Retractions come first, or a day that was withdrawn and loaded again would be shown twice.
      var retractions = new TopicPartition(topic.replaceFirst("[^.]+\\.[^.]+$", "retractions"), 0);
      consumer.assign(List.of(retractions));
      long end = consumer.endOffsets(List.of(retractions)).get(retractions);
      while (consumer.position(retractions) < end) {
        for (var message : consumer.poll(Duration.ofSeconds(1))) {
          withdraw(decode(message.value()));
        }
      }
      var partitions = new ArrayList<>(List.of(retractions));
      consumer.partitionsFor(topic).forEach(each -> partitions.add(new TopicPartition(topic, each.partition())));
      consumer.assign(partitions);
      while (count > 0) {
        for (var message : consumer.poll(Duration.ofSeconds(1))) {
          GenericRecord record = decode(message.value());
          if (!message.topic().equals(topic)) {
            withdraw(record);
            System.out.println("withdrawn: " + dayOf(record));
          } else if ((long) record.get("raw_offset") > withdrawn.getOrDefault(dayOf(record), -1L) && count-- > 0) {
            System.out.println(message.key() + " " + record.get("last_price") + " " + record.get("trade_date"));
          }
        }
      }
    }
  }

  private void withdraw(GenericRecord retraction) {
    withdrawn.merge(dayOf(retraction), (long) retraction.get("raw_offset"), Math::max);
  }

  private static String dayOf(GenericRecord record) {
    return record.get("source") + " " + record.get("trade_date");
  }

  GenericRecord decode(byte[] value) throws IOException {
    int schemaId = ByteBuffer.wrap(value).getInt(1);
    var body = DecoderFactory.get().binaryDecoder(value, FRAME_SIZE, value.length - FRAME_SIZE, null);
    return readers.computeIfAbsent(schemaId, this::readerOf).read(null, body);
  }

  private GenericDatumReader<GenericRecord> readerOf(int schemaId) {
    try (InputStream answer = URI.create(registry + "/schemas/ids/" + schemaId).toURL().openStream()) {
      Schema schema = new Schema.Parser().parse(new ObjectMapper().readTree(answer).get("schema").asText());
      return new GenericDatumReader<>(schema, schema, model);
    } catch (IOException error) {
      throw new UncheckedIOException(error);
    }
  }
}
